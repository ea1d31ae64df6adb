"""Whole lambda paths as compiled functions of arrays that have already been checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.implicit import Posed, at_optimum
from fknn_jax._logit.likelihood import Likelihood, contrasts
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._logit.slabs import STAGES, SlabProblem, Slabs
from fknn_jax._logit.solver import Lanes, Settings, solve
from fknn_jax._runtime.arrays import AnyArray, held, is_traced, pad, static
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.mesh import map_on_mesh, n_devices
from fknn_jax._runtime.sizes import round_up

PATIENCE = 40
"""The steps that a lambda may take on the small working set."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Path:
    """The fits along a path, in the order of the lambdas. A pytree.

    Attributes:
        lambdas: Shape (L,).
        coef: The nonnegative weights: (L, p) for `Lasso`, (L, G−1, p) for the other penalties.
        intercept: Shape (L, G−1); zeros unless intercepts were asked for.
        term_coef: Coefficients of the unpenalised terms, shape (L, G−1, q).
        loglik: The summed log-likelihood, shape (L,).
        converged: Whether the optimality conditions hold for every member, shape (L,).
        iterations: The Newton steps taken, each of which is one FISTA run, shape (L,).
    """

    lambdas: Float[AnyArray, " L"]
    coef: Float[AnyArray, "L ... p"]
    intercept: Float[AnyArray, "L H"]
    term_coef: Float[AnyArray, "L H q"]
    loglik: Float[AnyArray, " L"]
    converged: Bool[AnyArray, " L"]
    iterations: Int[AnyArray, " L"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """The data of a fit. `votes` is (n, G, p), or (p, G, n) if `members_first`, or is `Slabs`."""

    votes: AnyArray
    codes: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    terms: Float[AnyArray, "n q"]
    intercept: bool = static()
    ordinal: bool = static()
    members_first: bool = static()
    offset: Float[AnyArray, "n H"] | None = None


def _pose(data: Observations, penalty: Penalty) -> tuple[Problem, Vector]:
    """The problem, and its solution with nothing but the intercepts."""
    votes, dtype = data.votes, data.weights.dtype
    n_stages = votes.n_stages if isinstance(votes, Slabs) else votes.shape[1] - 1
    real = np.arange(STAGES if isinstance(votes, Slabs) else n_stages, dtype=np.int32) < n_stages
    known = (data.codes >= 0) & (data.codes <= n_stages) & (data.weights >= 0)
    weights = jnp.where(known, data.weights, jnp.nan).astype(dtype)
    offset = None if data.offset is None else pad(data.offset.T, len(real), 0, axis=0)
    likelihood = Likelihood.of(data.codes, weights, offset, real, data.ordinal)
    ones = jnp.ones((int(data.intercept), len(weights)), dtype)
    terms = jnp.concatenate([ones, data.terms.T.astype(dtype)])
    penalty = jax.tree.map(lambda a: jnp.asarray(a, dtype), penalty)
    if isinstance(votes, Slabs):
        problem: Problem = SlabProblem(votes, terms, likelihood, penalty)
    else:
        design = contrasts(votes if data.members_first else votes.T, data.ordinal)
        problem = Problem.of(design, terms, likelihood, penalty)
    free = jnp.zeros((len(real), len(terms)), dtype)
    if data.intercept:
        free = free.at[:, 0].set(likelihood.base_odds())
    return problem, problem.join(jnp.zeros(problem.shape, dtype), free)


def solve_path(
    data: Observations,
    lambdas: Float[AnyArray, " L"],
    penalty: Penalty,
    factors: Float[AnyArray, "L #blocks p"],
    settings: Settings,
    mesh: Mesh | None = None,
) -> Path:
    """One path. With a mesh, the lambdas are dealt out to the devices in turn."""
    if mesh is None:
        return _in_two_attempts(_attempt, data, lambdas, penalty, factors, settings)
    size, hands = len(lambdas), n_devices(mesh)
    lambdas, factors = (
        pad(a, round_up(size, hands), axis=0).reshape(-1, hands, *a.shape[1:]).swapaxes(0, 1)
        for a in (lambdas, factors)
    )
    attempt = map_on_mesh(_attempt, (False, True, False, True, False, True), mesh)
    path = _in_two_attempts(attempt, data, lambdas, penalty, factors, settings)
    rows = lambdas.size
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(rows, *a.shape[2:])[:size], path)


def differentiable_path(
    data: Observations,
    lambdas: Float[AnyArray, " L"],
    penalty: Penalty,
    factors: Float[AnyArray, "L #blocks p"],
    settings: Settings,
    mesh: Mesh | None = None,
) -> Path:
    """`solve_path`, with derivatives if any input is traced."""
    inputs = data, lambdas, penalty, factors
    path = solve_path(held(data), held(lambdas), held(penalty), held(factors), held(settings), mesh)
    return _with_derivatives(path, *inputs) if is_traced(inputs) else path


@compiled()
def _with_derivatives(
    path: Path, data: Observations, lambdas: Array, penalty: Penalty, factors: Array
) -> Path:
    problem = _pose(data, penalty)[0]
    strengths = lambdas[:, None, None] * jnp.where(jnp.isinf(factors), 0, factors)
    vectors = at_optimum(
        _vectors_of(path, problem, data), path.converged, Posed(problem, strengths)
    )
    loglik = _valued_as(
        path.loglik, jax.vmap(lambda v: problem.likelihood.loglik(problem.odds(v)))(vectors)
    )
    return _path_of(problem, data, lambdas, vectors, loglik, path.converged, path.iterations)


@jax.custom_jvp
def _valued_as(value: Array, formula: Array) -> Array:
    """`value` with the derivatives of `formula`, which is computed only for those."""
    return value


_valued_as.defjvps(None, lambda change, *_: change)


def _vectors_of(path: Path, problem: Problem, data: Observations) -> Float[Array, "L D"]:
    intercept = path.intercept[:, :, None][:, :, : int(data.intercept)]
    return jax.vmap(problem.join)(path.coef, jnp.concatenate([intercept, path.term_coef], axis=2))


def _path_of(
    problem: Problem, data: Observations, lambdas: Array, vectors: Array, *rest: Array
) -> Path:
    weights, free = jax.vmap(problem.split)(vectors)
    intercept, terms = jnp.split(free, [int(data.intercept)], axis=2)
    coef = weights if problem.penalty.per_class else weights[:, 0]
    return Path(lambdas, coef, intercept.sum(axis=2), terms, *rest)


def solve_paths(
    data: Observations,
    lambdas: Float[AnyArray, "folds L"],
    penalty: Penalty,
    factors: Float[AnyArray, "folds L #blocks p"],
    settings: Settings,
    mesh: Mesh | None = None,
) -> Path:
    """One path for each of the stacked data, under `vmap` and split over the mesh."""
    attempt = map_on_mesh(_attempt, (True, True, False, True, False, True), mesh)
    return _in_two_attempts(attempt, data, lambdas, penalty, factors, settings)


def _in_two_attempts(
    attempt: Callable[..., Path],
    data: Observations,
    lambdas: AnyArray,
    penalty: Penalty,
    factors: AnyArray,
    settings: Settings,
) -> Path:
    """Solve on a small working set, and let lambdas that outgrow it finish on all members.

    With concrete inputs the second attempt is compiled only if it is needed.
    """
    p = factors.shape[-1]
    if settings.working_set >= p:
        return attempt(data, lambdas, penalty, factors, settings, None)
    brief = replace(settings, max_iter=min(settings.max_iter, PATIENCE))
    path = attempt(data, lambdas, penalty, factors, brief, None)
    if not is_traced(path) and np.asarray(path.converged).all():
        return path
    return attempt(data, lambdas, penalty, factors, replace(settings, working_set=p), path)


@compiled(plain=True)
def _attempt(
    data: Observations,
    lambdas: Float[Array, " L"],
    penalty: Penalty,
    factors: Float[Array, "L #blocks p"],
    settings: Settings,
    earlier: Path | None,
) -> Path:
    problem, start = _pose(data, penalty)
    lambdas, factors = lambdas.astype(start.dtype), factors.astype(start.dtype)
    order = jnp.argsort(-lambdas)
    resumed = None
    if earlier is not None:
        vectors = _vectors_of(earlier, problem, data)[order]
        counts, done = earlier.iterations[order], earlier.converged[order]
        odds = jax.vmap(problem.odds)(vectors)
        resumed = Lanes(vectors, odds, jax.vmap(problem.gradient)(odds), counts, done, done)
    lanes = solve(problem, start, lambdas[order], factors[order], settings, resumed)
    lanes = jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a), lanes)
    loglik = jax.vmap(problem.likelihood.loglik)(lanes.odds)
    return _path_of(problem, data, lambdas, lanes.vector, loglik, lanes.converged, lanes.iterations)


@compiled(n_static=1, plain=True)
def entry_lambda(
    has_null_fit: bool,
    data: Observations,
    penalty: Penalty,
    factors: Float[Array, " p"],
    settings: Settings,
) -> Float[Array, ""]:
    """Lambda max. `has_null_fit`: whether anything but the intercepts is unpenalised."""
    problem, start = _pose(data, penalty)
    factors = factors.astype(start.dtype)
    odds, sound = problem.odds(start), jnp.array(True)
    if has_null_fit:
        only_free = jnp.where(factors > 0, jnp.inf, factors)[None, None]
        null = solve(
            held(problem), held(start), jnp.zeros(1, start.dtype), held(only_free), settings
        )
        vectors = at_optimum(null.vector, null.converged, Posed(problem, jnp.zeros_like(only_free)))
        odds, sound = problem.odds(vectors[0]), null.converged[0]
    gradient = problem.gradient(odds)
    needed = problem.penalty.dual_norm(-problem.split(gradient)[0]).max(axis=0)
    sound &= jnp.isfinite(gradient).all()
    ratios = needed / jnp.where(factors > 0, factors, jnp.inf)
    return jnp.where(sound, ratios.max(), jnp.nan)
