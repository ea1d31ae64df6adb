"""Derivatives of a solution, from its optimality conditions rather than from the solver's steps.

The coefficients that are free to move, the positive weights and the unpenalised ones, keep the
objective's gradient at zero. So they change by `−H⁻¹` times the change in that gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.likelihood import Odds
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._logit.solver import WAVE
from fknn_jax._runtime.arrays import matmul, pad
from fknn_jax._runtime.linear import inverse_cholesky
from fknn_jax._runtime.sizes import round_up

FACTORISED = 96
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


class _Optimum(NamedTuple):
    """One lambda's solution. A wave of them has a further first axis."""

    vector: Vector
    strength: Vector
    moving: Bool[Array, " D"]
    probabilities: Odds

    def at(self, places: Int[Array, " few"]) -> "_Optimum":
        vector, strength, moving = (a[..., places] for a in self[:3])
        return _Optimum(vector, strength, moving, self.probabilities)


@at_optimum.defjvp
def _tangents(
    primals: tuple[Array, Array, Posed], tangents: tuple[Array, Array, Posed]
) -> tuple[Array, Array]:
    (_, converged, (problem, strengths)), change = primals, tangents[2]
    vectors = at_optimum(*primals)  # So that this rule has derivatives too.

    def push(
        vector: Vector, converged: Array, strength: Array, strength_change: Array
    ) -> tuple[_Optimum, Vector]:
        weights, free = problem.split(vector)
        # A weight that is only left over from rounding sits on a kink, where J bends without bound.
        leftover = jnp.finfo(weights.dtype).eps ** 0.75 * weights.max()
        moving = problem.join(weights > leftover, jnp.ones_like(free, bool)) & converged
        vector, strength = jnp.where(moving, vector, 0), jnp.where(converged, strength, 0)
        _, pushed, probabilities = jax.jvp(
            lambda problem, own: _stationarity(vector, problem, problem.per_coefficient(own)),
            (problem, strength),
            (change.problem, strength_change),
            has_aux=True,
        )
        optimum = _Optimum(vector, problem.per_coefficient(strength), moving, probabilities)
        return optimum, -jnp.where(moving, pushed, 0)

    optima, pushed = jax.vmap(push)(vectors, converged, strengths, change.strengths)
    return vectors, lax.custom_linear_solve(
        partial(jax.vmap(lambda optimum, move: _hessian(problem, optimum)[0](move)), optima),
        pushed,
        lambda _, right: _solve(problem, optima, right),
        symmetric=True,
    )


def _stationarity(vector: Vector, problem: Problem, strength: Vector) -> tuple[Vector, Odds]:
    """The objective's gradient, and the probabilities."""
    probabilities = problem.likelihood.probabilities(problem.odds(vector))
    gradient = problem.pull_back(problem.likelihood.residuals(probabilities))
    return gradient + _penalty_gradient(vector, problem, strength), probabilities


def _penalty_gradient(vector: Vector, problem: Problem, strength: Vector) -> Vector:
    penalty = problem.penalty

    def slope(weights: Array) -> Array:
        smooth = jnp.where(penalty.pool(weights) > 0, weights, 1)  # J has a kink at the others.
        return penalty.slope(smooth) + penalty.ridge * weights

    return strength * problem.on_weights(slope, vector)


def _hessian(problem: Problem, optimum: _Optimum) -> tuple[Callable[[Vector], Vector], Vector]:
    """The product with H, which leaves all that is not moving as it is, and about its diagonal."""
    vector, strength, moving, probabilities = optimum
    bend = jax.linearize(lambda v: _penalty_gradient(v, problem, strength), vector)[1]
    diagonal = problem.hessian_diagonal(probabilities) + 1e-20

    def product(move: Vector) -> Vector:
        own = jnp.where(moving, move, 0)
        curved = problem.pull_back(problem.likelihood.curve(probabilities, problem.odds(own)))
        return jnp.where(moving, curved + bend(own) + _damping(diagonal) * own, move)

    return product, jnp.where(moving, diagonal, 1)


def _damping(diagonal: Vector) -> Vector:
    """A trace of it makes duplicate members move alike."""
    return max(32 * float(jnp.finfo(diagonal.dtype).eps), 1e-11) * diagonal + 1e-20


def _solve(problem: Problem, optima: _Optimum, right: Float[Array, "L D"]) -> Float[Array, "L D"]:
    """`H⁻¹ right` for each lambda, a wave at a time."""
    size = min(WAVE, len(right))
    waves = jax.tree.map(
        lambda a: pad(a, round_up(len(a), size), axis=0).reshape(-1, size, *a.shape[1:]),
        (optima, right),
    )
    solved = lax.map(lambda wave: _solve_wave(problem, *wave), waves)
    return solved.reshape(-1, right.shape[1])[: len(right)]


def _solve_wave(problem: Problem, wave: _Optimum, right: Float[Array, "W D"]) -> Array:
    """One Hessian on the leading members preconditions all, and those are nearly always enough."""
    weights = jax.vmap(problem.split)(wave.vector)[0].max(axis=0)
    size = min(FACTORISED, problem.shape[1])
    members = lax.top_k(problem.penalty.pool(weights), size)[1]
    small, places = problem.on_members(members), problem.places(members)
    matrix = small.hessian(wave.probabilities.mean(axis=0))
    roots = lax.map(partial(_preconditioner, small, matrix), wave.at(places))

    def on_few() -> Float[Array, "W D"]:
        solve = partial(_conjugate_gradients, small, slice(None))
        return right.at[:, places].set(jax.vmap(solve)(wave.at(places), roots, right[:, places]))

    def on_all() -> Float[Array, "W D"]:
        return jax.vmap(partial(_conjugate_gradients, problem, places))(wave, roots, right)

    if size == problem.shape[1]:
        return on_few()
    return lax.cond(wave.moving.at[:, places].set(False).any(), on_all, on_few)


def _preconditioner(
    problem: Problem, matrix: Float[Array, "S S"], optimum: _Optimum
) -> Float[Array, "S S"]:
    """The inverse root of about H, from about the likelihood's Hessian."""
    matrix += jnp.diag(_damping(jnp.diagonal(matrix)))
    matrix += jax.jacfwd(_penalty_gradient)(optimum.vector, problem, optimum.strength)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix = jnp.where(optimum.moving[:, None] & optimum.moving[None], matrix, identity)
    root = inverse_cholesky(matrix)  # NaN if rounding has made it indefinite.
    return jnp.where(
        jnp.isfinite(root[-1, -1]), root, identity / jnp.sqrt(jnp.diagonal(matrix))[None]
    )


def _conjugate_gradients(
    problem: Problem,
    places: Int[Array, " S"] | slice,
    optimum: _Optimum,
    root: Float[Array, "S S"],
    right: Vector,
) -> Vector:
    product, diagonal = _hessian(problem, optimum)

    def precondition(residual: Vector) -> Vector:
        return (residual / diagonal).at[places].set(matmul(matmul(root, residual[places]), root))

    from jax.scipy.sparse.linalg import cg  # Slow to import, and most scripts never get here.

    tol = float(jnp.finfo(right.dtype).eps) ** 0.6
    return cg(product, right, tol=tol, maxiter=2 * len(right) + 20, M=precondition)[0]
