"""Derivatives of the penalised logit's solution, by the implicit function theorem.

At the optimum, the objective's gradient is zero in the active coefficients, which are the positive
weights and the unpenalised coefficients. When the inputs change, the active coefficients therefore
change by `−H⁻¹` times the change in that gradient, where `H` is the objective's Hessian. That
linear system is solved by preconditioned conjugate gradients.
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
from fknn_jax._logit.solver import LAMBDA_BATCH_SIZE
from fknn_jax._runtime.arrays import matmul, pad
from fknn_jax._runtime.linear import inverse_cholesky
from fknn_jax._runtime.sizes import round_up

FACTORISED = 96
"""The number of ensemble members whose weights get a Cholesky preconditioner in derivatives.

Differentiating the fitted logit solves a system in its Hessian by conjugate gradients. The members
with the largest weights are preconditioned (this many per class, if weights are per class). A
larger value makes the factorisation slower; with a smaller one, the iterations more often need all
members. It affects only speed.
"""


class SolverInputs(NamedTuple):
    """The inputs that determine a fitted logit, with respect to which it is differentiated."""

    problem: Problem
    strengths: Float[Array, "L #blocks p"]
    """Lambda times each ensemble member's penalty factor, or 0 if the member is excluded."""


@jax.custom_jvp
def at_optimum(
    vectors: Float[Array, "L D"], converged: Bool[Array, " L"], inputs: SolverInputs
) -> Float[Array, "L D"]:
    """Return the logit's fitted coefficients unchanged, but differentiable in the fit's `inputs`.

    `vectors` has one row of coefficients per lambda. The derivatives come from the optimality
    conditions. They are zero for any lambda whose fit has not converged.
    """
    return vectors


class _Optimum(NamedTuple):
    """The fitted logit at one lambda, with the quantities needed to evaluate its Hessian.

    For a batch of lambdas, every field has an extra leading axis.
    """

    vector: Vector
    strength: Vector
    active: Bool[Array, " D"]
    """Whether each coefficient of the fitted logit can move when the data change slightly.

    Positive weights and unpenalised coefficients can. A weight that the penalty holds at 0 cannot.
    """
    probabilities: Odds

    def at(self, positions: Int[Array, " S"]) -> "_Optimum":
        """A copy of the fitted logit that keeps only the coefficients at `positions`."""
        vector, strength, active = (a[..., positions] for a in self[:3])
        return _Optimum(vector, strength, active, self.probabilities)


@at_optimum.defjvp
def _tangents(
    primals: tuple[Array, Array, SolverInputs], tangents: tuple[Array, Array, SolverInputs]
) -> tuple[Array, Array]:
    """Differentiate the logit's fitted coefficients by the implicit function theorem (a JVP rule).

    For each lambda it solves `H · tangent = −(change in the gradient)`, where the Hessian `H` and
    the gradient are those of the penalised objective.
    """
    (_, converged, (problem, strengths)), change = primals, tangents[2]
    vectors = at_optimum(*primals)  # So that this rule has derivatives too.

    def right_side(
        vector: Vector, converged: Array, strength: Array, strength_change: Array
    ) -> tuple[_Optimum, Vector]:
        weights, free = problem.split(vector)
        # A weight that is positive only by rounding counts as zero. It is next to a kink of the
        # penalty, where the curvature can be unbounded.
        negligible = jnp.finfo(weights.dtype).eps ** 0.75 * weights.max()
        active = problem.join(weights > negligible, jnp.ones_like(free, bool)) & converged
        vector, strength = jnp.where(active, vector, 0), jnp.where(converged, strength, 0)
        _, gradient_change, probabilities = jax.jvp(
            lambda problem, values: _stationarity(vector, problem, problem.per_coefficient(values)),
            (problem, strength),
            (change.problem, strength_change),
            has_aux=True,
        )
        optimum = _Optimum(vector, problem.per_coefficient(strength), active, probabilities)
        return optimum, -jnp.where(active, gradient_change, 0)

    def times_hessian(optimum: _Optimum, move: Vector) -> Vector:
        product, _ = _hessian(problem, optimum)
        return product(move)

    optima, gradient_change = jax.vmap(right_side)(vectors, converged, strengths, change.strengths)
    return vectors, lax.custom_linear_solve(
        partial(jax.vmap(times_hessian), optima),
        gradient_change,
        lambda _, right: _solve(problem, optima, right),
        symmetric=True,
    )


def _stationarity(vector: Vector, problem: Problem, strength: Vector) -> tuple[Vector, Odds]:
    """The penalised logit objective's gradient at the coefficients `vector`, and the probabilities.

    `strength` is lambda times each coefficient's penalty factor.
    """
    probabilities = problem.likelihood.probabilities(problem.odds(vector))
    gradient = problem.pull_back(problem.likelihood.residuals(probabilities))
    return gradient + _penalty_gradient(vector, problem, strength), probabilities


def _penalty_gradient(vector: Vector, problem: Problem, strength: Vector) -> Vector:
    """The gradient of the logit's penalty, including its ridge part, at the coefficients `vector`.

    `strength` is lambda times each coefficient's penalty factor. The result is valid only for
    positive weights.
    """
    penalty = problem.penalty

    def slope(weights: Array) -> Array:
        # The penalty has a kink at unselected weights, so a harmless value replaces them.
        smooth = jnp.where(penalty.pool(weights) > 0, weights, 1)
        return penalty.slope(smooth) + penalty.ridge * weights

    return strength * problem.on_weights(slope, vector)


def _hessian(problem: Problem, optimum: _Optimum) -> tuple[Callable[[Vector], Vector], Vector]:
    """Return the penalised logit's Hessian-vector product at `optimum`, and a rough diagonal.

    For coefficients that are not active, such as weights at zero, the Hessian acts as the identity.
    """
    vector, strength, active, probabilities = optimum
    penalty_product = jax.linearize(lambda v: _penalty_gradient(v, problem, strength), vector)[1]
    diagonal = problem.hessian_diagonal(probabilities) + 1e-20

    def product(move: Vector) -> Vector:
        masked = jnp.where(active, move, 0)
        loss_product = problem.pull_back(
            problem.likelihood.hessian_product(probabilities, problem.odds(masked))
        )
        return jnp.where(
            active, loss_product + penalty_product(masked) + _damping(diagonal) * masked, move
        )

    return product, jnp.where(active, diagonal, 1)


def _damping(diagonal: Vector) -> Vector:
    """A tiny amount to add to the Hessian's diagonal, in proportion to that diagonal.

    It keeps the logit's Hessian invertible when two predictors are duplicates, and gives their
    weights equal derivatives.
    """
    return max(32 * float(jnp.finfo(diagonal.dtype).eps), 1e-11) * diagonal + 1e-20


def _solve(problem: Problem, optima: _Optimum, right: Float[Array, "L D"]) -> Float[Array, "L D"]:
    """Solve `H x = right` for the penalised logit's Hessian `H` at each lambda, batch by batch."""
    size = min(LAMBDA_BATCH_SIZE, len(right))
    batches = jax.tree.map(
        lambda a: pad(a, round_up(len(a), size), axis=0).reshape(-1, size, *a.shape[1:]),
        (optima, right),
    )
    solved = lax.map(lambda batch: _solve_batch(problem, *batch), batches)
    return solved.reshape(-1, right.shape[1])[: len(right)]


def _solve_batch(problem: Problem, batch: _Optimum, right: Float[Array, "W D"]) -> Array:
    """Solve `H x = right` for the penalised logit's Hessian `H` at each lambda of a batch.

    It uses conjugate gradients. All preconditioners come from one likelihood Hessian, restricted to
    the ensemble members with the largest weights. If those include every member with a positive
    weight, as is usual, the iterations use only those members.
    """
    weights = jax.vmap(problem.split)(batch.vector)[0].max(axis=0)
    size = min(FACTORISED, problem.shape[1])
    members = lax.top_k(problem.penalty.pool(weights), size)[1]
    restricted, positions = problem.on_members(members), problem.positions(members)
    matrix = restricted.hessian(batch.probabilities.mean(axis=0))
    roots = lax.map(partial(_preconditioner, restricted, matrix), batch.at(positions))

    def on_subset() -> Float[Array, "W D"]:
        solve = partial(_conjugate_gradients, restricted, slice(None))
        return right.at[:, positions].set(
            jax.vmap(solve)(batch.at(positions), roots, right[:, positions])
        )

    def on_all() -> Float[Array, "W D"]:
        return jax.vmap(partial(_conjugate_gradients, problem, positions))(batch, roots, right)

    if size == problem.shape[1]:
        return on_subset()
    return lax.cond(batch.active.at[:, positions].set(False).any(), on_all, on_subset)


def _preconditioner(
    problem: Problem, matrix: Float[Array, "S S"], optimum: _Optimum
) -> Float[Array, "S S"]:
    """The inverse Cholesky factor of an approximation to the objective's Hessian at `optimum`.

    `matrix` approximates the Hessian of the negative log-likelihood, and the penalty's is added
    here. If the factorisation fails, the result is a diagonal (Jacobi) preconditioner.
    """
    matrix += jnp.diag(_damping(jnp.diagonal(matrix)))
    matrix += jax.jacfwd(_penalty_gradient)(optimum.vector, problem, optimum.strength)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix = jnp.where(optimum.active[:, None] & optimum.active[None], matrix, identity)
    root = inverse_cholesky(matrix)  # NaN if rounding has made it indefinite.
    return jnp.where(
        jnp.isfinite(root[-1, -1]), root, identity / jnp.sqrt(jnp.diagonal(matrix))[None]
    )


def _conjugate_gradients(
    problem: Problem,
    positions: Int[Array, " S"] | slice,
    optimum: _Optimum,
    root: Float[Array, "S S"],
    right: Vector,
) -> Vector:
    """Solve `H x = right` by conjugate gradients, for the objective's Hessian `H` at `optimum`.

    The coefficients at `positions` are preconditioned with the inverse Cholesky factor `root`, and
    the others with the Hessian's diagonal.
    """
    product, diagonal = _hessian(problem, optimum)

    def precondition(residual: Vector) -> Vector:
        return (
            (residual / diagonal).at[positions].set(matmul(matmul(root, residual[positions]), root))
        )

    from jax.scipy.sparse.linalg import cg  # Slow to import, and seldom needed.

    tol = float(jnp.finfo(right.dtype).eps) ** 0.6
    return cg(product, right, tol=tol, maxiter=2 * len(right) + 20, M=precondition)[0]
