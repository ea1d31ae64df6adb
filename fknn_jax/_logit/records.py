"""What goes into a fit and what comes out, and both as the solver sees them."""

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
from fknn_jax._logit.likelihood import Likelihood, contrasts
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._runtime.arrays import AnyArray, pad, static
from fknn_jax._runtime.sizes import STAGES
from fknn_jax._runtime.split import AXIS

R = TypeVar("R")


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


def fixed_odds(
    path: Path, terms: Float[AnyArray, "n q"], offsets: Float[AnyArray, "n H"] | None
) -> Float[AnyArray, "L H n"]:
    """The part of the log odds that comes from the intercepts, unpenalised terms and offsets."""
    odds = path.intercept[:, :, None] + (path.term_coef[:, :, None] * terms[None, None]).sum(axis=3)
    return odds if offsets is None else odds + offsets.T[None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """The data of a fit. `votes` is (n, G, p), (p, G, n) if `members_first`, or in blocks."""

    votes: AnyArray
    codes: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    terms: Float[AnyArray, "n q"]
    intercept: bool = static()
    ordinal: bool = static()
    members_first: bool = static()
    offset: Float[AnyArray, "n H"] | None = None
    mesh: Mesh | None = static(default=None)
    """Along whose one axis the cases are split."""

    def in_shares(self, votes: Array) -> "Observations":
        """With `votes` from `on_flat_mesh`, whose last rows may be padding."""
        rest = self.codes, self.weights, self.terms, self.offset
        codes, weights, terms, offset = jax.tree.map(
            lambda a: pad(np.asarray(a), len(votes), 0, axis=0), rest
        )
        mesh: Any = votes.sharding.mesh  # type: ignore[attr-defined]
        return Observations(
            votes, codes, weights, terms, self.intercept, self.ordinal, False, offset, mesh
        )


def by_share(function: Callable[..., R]) -> Callable[..., R]:
    """Run a function of `Observations` on each device's share, if they are split."""

    @wraps(function)
    def call(data: Observations, *rest: Any) -> R:
        if data.mesh is None:
            return function(data, *rest)
        specs = PartitionSpec(AXIS), *[PartitionSpec()] * len(rest)
        return jax.shard_map(
            function, mesh=data.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
        )(data, *rest)

    return call


def pose(data: Observations, penalty: Penalty) -> tuple[Problem, Vector]:
    """The problem, and its solution with nothing but the intercepts."""
    votes, dtype = data.votes, data.weights.dtype
    n_stages = votes.n_stages if isinstance(votes, DesignBlocks) else votes.shape[1] - 1
    real = (
        np.arange(STAGES if isinstance(votes, DesignBlocks) else n_stages, dtype=np.int32)
        < n_stages
    )
    known = (data.codes >= 0) & (data.codes <= n_stages) & (data.weights >= 0)
    weights = jnp.where(known, data.weights, jnp.nan).astype(dtype)
    offset = None if data.offset is None else pad(data.offset.T, len(real), 0, axis=0)
    likelihood = Likelihood.of(
        data.codes, weights, offset, real, data.ordinal, data.mesh is not None
    )
    ones = jnp.ones((int(data.intercept), len(weights)), dtype)
    terms = jnp.concatenate([ones, data.terms.T.astype(dtype)])
    penalty = jax.tree.map(lambda a: jnp.asarray(a, dtype), penalty)
    if isinstance(votes, DesignBlocks):
        problem: Problem = BlockProblem(votes, terms, likelihood, penalty)
    else:
        design = contrasts(votes if data.members_first else votes.T, data.ordinal)
        problem = Problem.of(design, terms, likelihood, penalty)
    free = jnp.zeros((len(real), len(terms)), dtype)
    if data.intercept:
        free = free.at[:, 0].set(likelihood.base_odds())
    return problem, problem.join(jnp.zeros(problem.shape, dtype), free)


def vectors_of(path: Path, problem: Problem, data: Observations) -> Float[Array, "L D"]:
    intercept = path.intercept[:, :, None][:, :, : int(data.intercept)]
    return jax.vmap(problem.join)(path.coef, jnp.concatenate([intercept, path.term_coef], axis=2))


def path_of(
    problem: Problem, data: Observations, lambdas: Array, vectors: Array, *rest: Array
) -> Path:
    weights, free = jax.vmap(problem.split)(vectors)
    intercept, terms = jnp.split(free, [int(data.intercept)], axis=2)
    coef = weights if problem.penalty.per_class else weights[:, 0]
    return Path(lambdas, coef, intercept.sum(axis=2), terms, *rest)
