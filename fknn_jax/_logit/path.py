"""Whole lambda paths as compiled functions of arrays that have already been checked."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh
from jaxtyping import Array, Float

from fknn_jax._logit.blocks import DesignBlocks
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path, by_share, path_of, pose, vectors_of
from fknn_jax._logit.solver import Lanes, Settings, solve
from fknn_jax._runtime.arrays import AnyArray, is_traced, pad
from fknn_jax._runtime.compiling import NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.mesh import map_on_mesh, n_devices
from fknn_jax._runtime.sizes import round_up
from fknn_jax._runtime.threads import on_cpu

PATIENCE = 40
"""The steps that a lambda may take on the small working set."""


def solve_path(
    data: Observations,
    lambdas: Float[AnyArray, " L"],
    penalty: Penalty,
    factors: Float[AnyArray, "L #blocks p"],
    settings: Settings,
    mesh: Mesh | None = None,
) -> Path:
    """One path. Unless the cases are split, a mesh's devices take the lambdas in turn."""
    if (
        mesh is None
        and data.mesh is None
        and on_cpu()
        and is_traced(data, lambdas, penalty, factors)
    ):
        return _one_at_a_time(settings.max_iter, data, lambdas, penalty, factors, settings)
    if mesh is None or data.mesh is not None:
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


@compiled(n_static=1)
def _one_at_a_time(max_iter: int, *arguments: Any) -> Path:
    """Solve the paths of a user's `vmap` in turn.

    Batched, each loop would run for as long as the slowest path needs, and a CPU gains nothing from
    the wider arrays.
    """

    def solve_one(*arguments: Any) -> Path:
        *problem, settings = arguments
        return _in_two_attempts(_attempt, *problem, replace(settings, max_iter=max_iter))  # type: ignore[call-arg]

    return sequential_vmap(solve_one)(*arguments)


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
    finish = partial(attempt, data, lambdas, penalty, factors, replace(settings, working_set=p))
    if not is_traced(path):
        return finish(path)
    return jax.lax.cond(path.converged.all(), lambda same: same, finish, path)


def _attempt(data: Observations, lambdas: AnyArray, penalty: Penalty, *rest: Any) -> Path:
    """Plain code compiles sooner, which small fits want, and runs faster with weights per class."""
    shortcuts = (
        [NO_FUSION_EMITTERS] if isinstance(data.votes, DesignBlocks) or penalty.per_class else []
    )
    return compiled(*shortcuts)(_descend)(data, lambdas, penalty, *rest)


@by_share
def _descend(
    data: Observations,
    lambdas: Float[Array, " L"],
    penalty: Penalty,
    factors: Float[Array, "L #blocks p"],
    settings: Settings,
    earlier: Path | None,
) -> Path:
    problem, start = pose(data, penalty)
    lambdas, factors = lambdas.astype(start.dtype), factors.astype(start.dtype)
    order = jnp.argsort(-lambdas)
    resumed = None
    if earlier is not None:
        vectors = vectors_of(earlier, problem, data)[order]
        counts, done = earlier.iterations[order], earlier.converged[order]
        odds = jax.vmap(problem.odds)(vectors)
        resumed = Lanes(vectors, odds, jax.vmap(problem.gradient)(odds), counts, done, done)
    lanes = solve(problem, start, lambdas[order], factors[order], settings, resumed)
    lanes = jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a), lanes)
    loglik = jax.vmap(problem.likelihood.loglik)(lanes.odds)
    return path_of(problem, data, lambdas, lanes.vector, loglik, lanes.converged, lanes.iterations)
