"""Compiled functions that fit the penalised logit along a path of lambdas, from checked arrays."""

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
from fknn_jax._logit.records import (
    Observations,
    Path,
    build_problem,
    path_of,
    per_shard,
    vectors_of,
)
from fknn_jax._logit.solver import LambdaStates, Settings, solve
from fknn_jax._runtime.arrays import AnyArray, is_traced, pad
from fknn_jax._runtime.compiling import NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.mesh import map_on_mesh, n_devices
from fknn_jax._runtime.sizes import round_up
from fknn_jax._runtime.threads import on_cpu

MAX_PLAINLY_COMPILED = 2**24
"""The largest number of votes for which the solver is compiled without XLA's fusion emitters.

That saves over a second of compiling, which is more than the whole solve takes at this size.
"""
FIRST_ATTEMPT_STEPS = 40
"""The number of Newton steps on a subset of the logit's weights before a fit updates them all.

It applies to each lambda. A smaller value switches sooner to the costlier steps on all weights,
which also need another compilation. A larger one wastes more steps when the subset (the working
set) is too small.
"""


def solve_path(
    data: Observations,
    lambdas: Float[AnyArray, " L"],
    penalty: Penalty,
    factors: Float[AnyArray, "L #blocks p"],
    settings: Settings,
    mesh: Mesh | None = None,
) -> Path:
    """Fit the penalised logit at each lambda, without attaching derivatives.

    `factors` multiplies each ensemble member's penalty. With a `mesh`, the lambdas are dealt out to
    its devices in turn, unless `data` is already sharded along the cases.
    """
    if (
        mesh is None
        and data.mesh is None
        and on_cpu()
        and is_traced(data, lambdas, penalty, factors)
    ):
        return _one_at_a_time(settings.max_iter, data, lambdas, penalty, factors, settings)
    if mesh is None or data.mesh is not None:
        return _in_two_attempts(_attempt, data, lambdas, penalty, factors, settings)
    size, devices = len(lambdas), n_devices(mesh)
    lambdas, factors = (
        pad(a, round_up(size, devices), axis=0).reshape(-1, devices, *a.shape[1:]).swapaxes(0, 1)
        for a in (lambdas, factors)
    )
    attempt = map_on_mesh(_attempt, (False, True, False, True, False, True), mesh)
    path = _in_two_attempts(attempt, data, lambdas, penalty, factors, settings)
    rows = lambdas.size
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(rows, *a.shape[2:])[:size], path)


@compiled(n_static=1)
def _one_at_a_time(max_iter: int, *arguments: Any) -> Path:
    """Solve a regularisation path such that, under `vmap`, the paths are solved sequentially.

    In a batched solver each loop would run for as long as the slowest path needs, and a CPU gains
    nothing from the wider arrays.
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
    """Fit the logit at each lambda, first with cheap Newton steps and then, if needed, full ones.

    `attempt` runs the solver once. The first run updates only a few weights per step (a working
    set), and the second finishes unconverged lambdas by updating all weights. Outside a trace, the
    second is compiled only if it is needed.
    """
    p = factors.shape[-1]
    if settings.working_set >= p:
        return attempt(data, lambdas, penalty, factors, settings, None)
    first_settings = replace(settings, max_iter=min(settings.max_iter, FIRST_ATTEMPT_STEPS))
    path = attempt(data, lambdas, penalty, factors, first_settings, None)
    if not is_traced(path) and np.asarray(path.converged).all():
        return path
    finish = partial(attempt, data, lambdas, penalty, factors, replace(settings, working_set=p))
    if not is_traced(path):
        return finish(path)
    return jax.lax.cond(path.converged.all(), lambda same: same, finish, path)


def _attempt(data: Observations, lambdas: AnyArray, penalty: Penalty, *rest: Any) -> Path:
    """Run the compiled logit solver once over all `lambdas`, with XLA options to suit the problem.

    XLA's fusion emitters are turned off for small problems, which then compile sooner, and for
    weights per class, which then run faster.
    """
    options = []
    is_small = isinstance(data.votes, DesignBlocks) or data.votes.size <= MAX_PLAINLY_COMPILED
    if is_small or penalty.per_class:
        options.append(NO_FUSION_EMITTERS)
    return compiled(*options)(_solve_in_order)(data, lambdas, penalty, *rest)


@per_shard
def _solve_in_order(
    data: Observations,
    lambdas: Float[Array, " L"],
    penalty: Penalty,
    factors: Float[Array, "L #blocks p"],
    settings: Settings,
    earlier: Path | None,
) -> Path:
    """Fit the logit from the largest lambda to the smallest, and return fits in the given order.

    `factors` multiplies each ensemble member's penalty. If `earlier`, the result of an unfinished
    run, is given, each lambda resumes from its coefficients there.
    """
    problem, start = build_problem(data, penalty)
    lambdas, factors = lambdas.astype(start.dtype), factors.astype(start.dtype)
    order = jnp.argsort(-lambdas)
    resumed = None
    if earlier is not None:
        vectors = vectors_of(earlier, problem, data)[order]
        counts, done = earlier.iterations[order], earlier.converged[order]
        odds = jax.vmap(problem.odds)(vectors)
        resumed = LambdaStates(vectors, odds, jax.vmap(problem.gradient)(odds), counts, done, done)
    states = solve(problem, start, lambdas[order], factors[order], settings, resumed)
    states = jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a), states)
    loglik = jax.vmap(problem.likelihood.loglik)(states.odds)
    return path_of(
        problem, data, lambdas, states.vector, loglik, states.converged, states.iterations
    )
