"""The input (`Observations`) and result (`Path`) of a penalised logit fit.

The functions here convert between these records and the solver's flat coefficient vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.blocks import BlockProblem, DesignBlocks
from fknn_jax._logit.likelihood import Likelihood, SquaredError, contrasts
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._runtime.arrays import AnyArray, pad, static
from fknn_jax._runtime.sizes import MAX_LOG_ODDS
from fknn_jax._runtime.split import AXIS

R = TypeVar("R")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Path:
    """The fitted logit at each of L lambdas, in the order in which the lambdas were given.

    It is a pytree. In the shapes below there are G classes, p members and q unpenalised covariates.

    Attributes:
        lambdas: The penalty strengths, shape (L,).
        coef: The members' nonnegative weights, shape (L, p) for `Lasso`, and (L, G−1, p) for
            penalties with weights per class.
        intercept: The intercepts, shape (L, G−1). They are zero unless intercepts were fitted.
        term_coef: The coefficients of the unpenalised covariates, shape (L, G−1, q).
        loglik: The log-likelihood, summed over the cases, shape (L,).
        converged: Whether the optimality conditions hold for every coefficient, shape (L,).
        iterations: The number of Newton steps taken, each of which is one FISTA run, shape (L,).
    """

    lambdas: Float[AnyArray, " L"]
    coef: Float[AnyArray, "L ... p"]
    intercept: Float[AnyArray, "L H"]
    term_coef: Float[AnyArray, "L H q"]
    loglik: Float[AnyArray, " L"]
    converged: Bool[AnyArray, " L"]
    iterations: Int[AnyArray, " L"]


def fixed_odds(
    path: Path, terms: Float[AnyArray, "n q"], offsets: Float[AnyArray, "n H"] | None
) -> Float[AnyArray, "L H n"]:
    """The part of the log odds that does not come from the ensemble's votes, for each lambda.

    It is the sum of the intercepts, the effects of the unpenalised covariates `terms`, and the
    `offsets`.
    """
    odds = path.intercept[:, :, None] + (path.term_coef[:, :, None] * terms[None, None]).sum(axis=3)
    return odds if offsets is None else odds + offsets.T[None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """The training data of a penalised logit: votes, class codes, case weights and covariates."""

    votes: AnyArray
    """The members' votes for each class, of shape (n, G, p), or (p, G, n) if `members_first`.

    It may instead be a `DesignBlocks`, which holds the design matrix built from the votes.
    """
    codes: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    terms: Float[AnyArray, "n q"]
    """The unpenalised covariates, without a column for the intercept."""
    intercept: bool = static()
    ordinal: bool = static()
    members_first: bool = static()
    offset: Float[AnyArray, "n H"] | None = None
    mesh: Mesh | None = static(default=None)
    """The one-axis device mesh over which the cases are sharded, or None if they are not."""
    response: Float[AnyArray, " n"] | None = None
    """A numeric response, which is then fitted by least squares in place of `codes`."""

    def sharded(self, votes: Array) -> "Observations":
        """A copy of the data that uses `votes`, an array sharded over devices along the cases.

        `votes` must be on a mesh with one axis, as `on_flat_mesh` returns it. If it ends in padding
        rows, the other arrays are padded to match, with case weights of 0.
        """
        rest = self.codes, self.weights, self.terms, self.offset
        codes, weights, terms, offset = jax.tree.map(
            lambda a: pad(np.asarray(a), len(votes), 0, axis=0), rest
        )
        mesh: Any = votes.sharding.mesh  # type: ignore[attr-defined]
        return Observations(
            votes, codes, weights, terms, self.intercept, self.ordinal, False, offset, mesh
        )


def per_shard(function: Callable[..., R]) -> Callable[..., R]:
    """Decorate `function(data, ...)` to run under `shard_map` if the cases in `data` are sharded.

    The other arguments are replicated, and the function must return the same result on every
    device.
    """

    @wraps(function)
    def call(data: Observations, *rest: Any) -> R:
        if data.mesh is None:
            return function(data, *rest)
        specs = PartitionSpec(AXIS), *[PartitionSpec()] * len(rest)
        return jax.shard_map(
            function, mesh=data.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
        )(data, *rest)

    return call


def build_problem(data: Observations, penalty: Penalty) -> tuple[Problem, Vector]:
    """Build the logit's design matrix and likelihood as a `Problem`, with starting coefficients.

    The starting coefficients are zero, except for intercepts that match the class frequencies.
    """
    votes, dtype = data.votes, data.weights.dtype
    if isinstance(votes, DesignBlocks):
        n_log_odds, n_padded = votes.n_log_odds, MAX_LOG_ODDS
    else:
        n_log_odds = n_padded = votes.shape[1] - 1
    real = np.arange(n_padded, dtype=np.int32) < n_log_odds
    # Traced input cannot raise an error, so an invalid case gets a NaN weight and the fit fails.
    valid = (data.codes >= 0) & (data.codes <= n_log_odds) & (data.weights >= 0)
    weights = jnp.where(valid, data.weights, jnp.nan).astype(dtype)
    offset = None if data.offset is None else pad(data.offset.T, len(real), 0, axis=0)
    likelihood = Likelihood.of(
        data.codes, weights, offset, real, data.ordinal, data.mesh is not None
    )
    if data.response is not None:
        likelihood = SquaredError(**vars(likelihood) | {"chosen": data.response[None]})
    ones = jnp.ones((int(data.intercept), len(weights)), dtype)
    terms = jnp.concatenate([ones, data.terms.T.astype(dtype)])
    penalty = jax.tree.map(lambda a: jnp.asarray(a, dtype), penalty)
    if isinstance(votes, DesignBlocks):
        problem: Problem = BlockProblem(votes, terms, likelihood, penalty)
    else:
        design = contrasts(votes if data.members_first else votes.T, data.ordinal)
        problem = Problem.of(design, terms, likelihood, penalty)
    unpenalised = jnp.zeros((len(real), len(terms)), dtype)
    if data.intercept:
        unpenalised = unpenalised.at[:, 0].set(likelihood.intercept_only_odds())
    return problem, problem.join(jnp.zeros(problem.shape, dtype), unpenalised)


def vectors_of(path: Path, problem: Problem, data: Observations) -> Float[Array, "L D"]:
    """Join the fitted weights, intercepts and other coefficients into one vector per lambda."""
    intercept = path.intercept[:, :, None][:, :, : int(data.intercept)]
    return jax.vmap(problem.join)(path.coef, jnp.concatenate([intercept, path.term_coef], axis=2))


def path_of(
    problem: Problem, data: Observations, lambdas: Array, vectors: Array, *rest: Array
) -> Path:
    """Split each lambda's flat coefficient vector into weights, intercepts and the rest.

    The result is a `Path`, and `rest` holds its fields `loglik`, `converged` and `iterations`.
    """
    weights, unpenalised = jax.vmap(problem.split)(vectors)
    intercept, terms = jnp.split(unpenalised, [int(data.intercept)], axis=2)
    coef = weights if problem.penalty.per_class else weights[:, 0]
    return Path(lambdas, coef, intercept.sum(axis=2), terms, *rest)
