"""Derivatives of a solution, from its optimality conditions rather than from the solver's steps.

The coefficients that are free to move, the positive weights and the unpenalised ones, keep the
objective's gradient at zero. So they change by `−H⁻¹` times the change in that gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._runtime.arrays import matmul
from fknn_jax._runtime.linear import inverse_root

PRECONDITIONED = 48
"""The members of each block whose Hessian is factorised. More only take more iterations."""


class Posed(NamedTuple):
    """Everything that a solution depends on."""

    problem: Problem
    strengths: Float[Array, "L #blocks p"]
    """Lambda times the penalty weights, and 0 for excluded members."""


@jax.custom_jvp
def at_optimum(
    vectors: Float[Array, "L D"], converged: Bool[Array, " L"], posed: Posed
) -> Float[Array, "L D"]:
    """The `vectors`, as a function of the problem that they solve. Constant where they do not."""
    return vectors


@at_optimum.defjvp
def _tangents(
    primals: tuple[Array, Array, Posed], tangents: tuple[Array, Array, Posed]
) -> tuple[Array, Array]:
    vectors, converged, (problem, strengths) = primals
    change = tangents[2]

    def one(vector: Vector, converged: Array, strength: Array, strength_change: Array) -> Vector:
        weights, free = problem.split(vector)
        moving = problem.join(weights > 0, jnp.ones_like(free, bool)) & converged
        vector, strength = jnp.where(moving, vector, 0), jnp.where(converged, strength, 0)
        pushed = jax.jvp(
            lambda *posed: _stationarity(vector, *posed),
            (problem, strength),
            (change.problem, strength_change),
        )[1]
        return _solve(problem, vector, strength, moving, -jnp.where(moving, pushed, 0))

    return at_optimum(*primals), jax.vmap(one)(vectors, converged, strengths, change.strengths)


def _stationarity(vector: Vector, problem: Problem, strength: Array) -> Vector:
    return problem.gradient(problem.odds(vector)) + _penalty_gradient(vector, problem, strength)


def _penalty_gradient(vector: Vector, problem: Problem, strength: Array) -> Vector:
    weights, free = problem.split(vector)
    penalty = problem.penalty
    smooth = jnp.where(penalty.pool(weights) > 0, weights, 1)  # J has a kink at the others.
    return problem.join(strength * (penalty.slope(smooth) + penalty.ridge * weights), 0 * free)


def _solve(
    problem: Problem, vector: Vector, strength: Array, moving: Array, right: Vector
) -> Vector:
    """`H⁻¹ right`. A trace of damping makes duplicate members move alike."""
    eps = float(jnp.finfo(vector.dtype).eps)
    probabilities = problem.likelihood.probabilities(problem.odds(vector))
    bend = jax.linearize(lambda v: _penalty_gradient(v, problem, strength), vector)[1]
    diagonal = problem.hessian_diagonal(probabilities) + 1e-20
    damping = max(32 * eps, 1e-11) * diagonal

    def hessian(move: Vector) -> Vector:
        own = jnp.where(moving, move, 0)
        curved = problem.pull_back(problem.likelihood.curve(probabilities, problem.odds(own)))
        return jnp.where(moving, curved + bend(own) + damping * own, move)

    weights = problem.split(vector)[0]
    members = lax.top_k(problem.penalty.pool(weights), min(PRECONDITIONED, weights.shape[1]))[1]
    small, places = problem.on_members(members), problem.places(members)
    own_strength = jnp.take_along_axis(jnp.broadcast_to(strength, weights.shape), members, axis=1)
    matrix = small.hessian(probabilities) + jnp.diag(damping[places])
    matrix += jax.jacfwd(_penalty_gradient)(vector[places], small, own_strength)
    free = moving[places]
    root = _padded_root(
        jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(free), dtype=matrix.dtype))
    )

    def precondition(residual: Vector) -> Vector:
        rough = jnp.where(moving, residual / diagonal, residual)
        return rough.at[places].set(matmul(matmul(root, residual[places]), root))

    def solve(product: Callable[[Vector], Vector], right: Vector) -> Vector:
        return cg(product, right, tol=eps**0.6, maxiter=2 * len(right) + 20, M=precondition)[0]

    return lax.custom_linear_solve(hessian, right, solve, symmetric=True)


def _padded_root(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    size = len(matrix)
    whole = jnp.eye(size if size <= 64 else -(-size // 32) * 32, dtype=matrix.dtype)
    return inverse_root(whole.at[:size, :size].set(matrix), size)[:size, :size]
