"""The first half of the pure layer: from curves to the members' posteriors."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.binding import bind, read_like
from fknn_jax._inputs.covariates import Inputs, read_inputs
from fknn_jax._inputs.labels import read_codes, read_groups
from fknn_jax._neighbours.sweep import sweep
from fknn_jax._neighbours.training import Covariates, Training, prepare
from fknn_jax._runtime.arrays import AnyArray, capacity, is_traced, working_dtype
from fknn_jax._runtime.limits import check_memory
from fknn_jax.semimetrics import Ridge
from fknn_jax.semimetrics._base import count


def posteriors(
    ensemble: Ensemble,
    x: Any,
    codes: Int[AnyArray, " n"],
    n_classes: int,
    query: Any = None,
    *,
    groups: Any = None,
    mesh: Mesh | None = None,
) -> Float[Array, "m G p"]:
    """Every member's k-nearest-neighbour class posteriors. Works under `jit` and `vmap`.

    Values cannot be checked while they are traced, so there a non-finite input gives NaN instead of
    an error, and `fit_path` then reports that it has not converged.

    Args:
        ensemble: The members.
        x: Training curves: `(n, T)`, `(n, channels, T)` or a dict of covariates.
        codes: Their classes, 0 … G−1.
        n_classes: G. Static under `jit`.
        query: New curves, shaped like `x`. Without them, each training case is left out in turn.
        groups: A label per training case. Leaving out a case then leaves out its whole group.
            They cannot be traced.
        mesh: Devices among which the cases are split.

    Returns:
        Posteriors of shape (cases, G, members), which sum to 1 over the classes.
    """
    ensemble, inputs = bind(ensemble, read_inputs(x))
    codes = read_codes(codes, inputs.n, count(n_classes, "n_classes"))
    if is_traced(groups):
        raise TypeError("groups cannot be traced; close over them as a NumPy array")
    groups = read_groups(groups, inputs.n)
    new = None if query is None else read_like(ensemble, query, None, inputs.levels, inputs.headers)
    check_k(ensemble, inputs.n if new else fewest_voters(np.ones(inputs.n, bool), groups))
    check_size(ensemble, inputs, n_classes, copies=2, m=new.n if new else None)
    dtype = working_dtype(*inputs.values.values())
    training = prepare(ensemble, inputs.values, codes, n_classes, dtype, None if new else groups)
    votes = checked_votes(
        ensemble, training, np.arange(len(ensemble)), new.values if new else None, mesh
    )
    return votes.T if is_traced(votes) else jax.device_put(votes.T)


def checked_votes(
    ensemble: Ensemble,
    training: Training,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
) -> Float[AnyArray, "p G m"]:
    votes = sweep(training, members, query, mesh)
    if not is_traced(votes) and np.isnan(votes[:, 0]).any():
        row, case = np.argwhere(np.isnan(votes[:, 0]))[0]
        raise ValueError(
            f"member '{ensemble.members[members[row]]}' has a negative or non-finite distance for "
            f"case {case}: its function failed there, or that curve is vastly larger than the "
            "training curves"
        )
    return votes


def fewest_voters(present: np.ndarray, groups: Int[np.ndarray, " n"] | None) -> int:
    """The voters that are left when the largest group, or one case, is left out."""
    return int(present.sum() - (1 if groups is None else np.bincount(groups[present]).max()))


def check_k(ensemble: Ensemble, voters: int, where: str = "") -> None:
    k = max(member.k for member in ensemble.members)
    if k > voters:
        raise ValueError(f"k = {k} is too large: only {voters} cases can be neighbours{where}")


def check_size(
    ensemble: Ensemble, inputs: Inputs, n_classes: int, copies: int, m: int | None = None
) -> None:
    """Estimate the memory: some copies of the posteriors, the views, and any n × n matrices."""
    n, p, members = capacity(inputs.n), len(ensemble), ensemble.members
    views = {(member.covariate, member.centred, member.derivative) for member in members}
    points = sum(inputs.values[name].shape[1] for name, _, _ in views)
    values = copies * (m or n) * n_classes * p + 2 * (n + (m or 0)) * points
    if any(isinstance(member.semimetric, Ridge) for member in members):
        values += 8 * n * n
    needed = values * working_dtype(*inputs.values.values()).itemsize
    check_memory(
        needed, f"a job with {m or inputs.n:,} cases, {n_classes} classes and {p:,} members"
    )
