"""What a neighbour search keeps of the training cases, and helpers for their feature vectors.

The `Index` holds the training labels and groups, and the parameters with which both training cases
and queries are scaled, padded and preprocessed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.units import limit_for, units_of
from fknn_jax._curves.views import View
from fknn_jax._ensemble.names import Name, Source
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._neighbours.batch import Batch, Preprocessor, Queries
from fknn_jax._neighbours.channel_stack import ChannelStack, channel_stack_of
from fknn_jax._neighbours.family import Chunk
from fknn_jax._neighbours.plan import Needed, Plan
from fknn_jax._neighbours.regressions import Regressed
from fknn_jax._runtime.arrays import (
    AnyArray,
    is_traced,
    namespace,
    on_device,
    pad,
    static,
    stop_gradient,
    to_numpy,
    vmap_or_call,
)
from fknn_jax._runtime.sizes import BLOCK, MAX_TILED_CASES, padded_size, round_up, tight_padded_size
from fknn_jax.semimetrics._distances import FEATURES_PER_STEP, Embedded, Voters


class Reference(NamedTuple):
    """The training cases' feature vectors, or a projection fitted to them, from which the distances
    to any query case are computed. The arrays are stacked for a few semi-metrics at once.
    """

    parts: list[Any]
    """The training feature vectors or fitted projection that `Distance.between` compares queries
    with. There is one entry for each consecutive block of training cases.
    """
    noise: Float[Array, " M"]
    """For each of M semi-metrics, the typical rounding error of a training case's feature vector.
    It sets the tolerance within which distances count as tied.
    """
    for_new: list[Any] | None = None
    """The part of a fitted regression that suffices to find the neighbours of new cases, without
    what is needed to leave training cases out. It is None if there is no such smaller form.
    """

    def for_new_cases(self) -> "Reference":
        """Return a smaller copy that can find the neighbours of new cases, but can no longer leave
        a training case out of a fitted regression.
        """
        return Reference(self.for_new or self.parts, self.noise)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Index:
    """All that a neighbour search needs of the training cases apart from their curves: labels,
    groups, preprocessing parameters, and the coefficients of any `Ridge` semi-metric (which
    compares cases by a regression's predictions) that is already fitted.
    """

    voters: Voters
    preprocessors: dict[int, Preprocessor | ChannelStack]
    """The preprocessor of each covariate (or tuple of channels) that the search needs, keyed by its
    position in `plan.views`.
    """
    slopes: dict[int, Float[AnyArray, "G F"]]
    """The coefficients of each `Ridge` semi-metric, which compares cases by a ridge regression's
    predictions, keyed by its distance's id. They are given if only a sample of the training cases
    serve as neighbours, and were fitted beforehand on all cases.
    """
    plan: Plan = static()
    needed: Needed = static()

    def with_known_slopes(self, ids: Int[np.ndarray, " few"], chunk: Chunk) -> Chunk:
        """Return the distance parameters `chunk`, set to use ridge coefficients fitted beforehand.

        This applies if the distance `ids[0]` compares cases by the predictions of a ridge
        regression whose coefficients are in `self.slopes`. Otherwise `chunk` is returned unchanged.
        """
        slopes = self.slopes.get(ids[0])
        return chunk if slopes is None else chunk._replace(distance=Regressed(slopes[None]))

    def batches(self, x: Covariates, size: int, first: int | None) -> list[Batch]:
        """Preprocess the cases `x`, in batches that are each padded to `size` cases.

        If `x` holds consecutive training cases, `first` is the index of the first. For new cases it
        is None.
        """
        m = n_cases(x)
        cases = (np.full(m, -1) if first is None else first + np.arange(m)).astype(np.int32)
        parts = [slice(start, start + size) for start in range(0, m, size)]
        return [self.batch(rows_of(x, part), cases[part], size) for part in parts]

    def batch(self, x: Covariates, cases: Int[np.ndarray, " m"], size: int) -> Batch:
        """Preprocess the cases `x` as one batch, padded to `size` cases.

        `cases` gives each one's index among the training cases, or -1 for a new case.
        """
        sources = list(self.plan.views)
        views: dict[int, Any] = {
            position: self.preprocessors[position].views(
                _values(x, sources[position]), size, wanted
            )
            for position, wanted in self.needed
        }
        queries = Queries(pad(cases, size, -1), np.int32(len(cases)))
        return Batch(views, on_device(queries) if size > 1 else queries)


def index_of(cases: Cases, plan: Plan, needed: Needed, grouped: bool) -> Index:
    """Build the search index: pad the training labels, and estimate how to scale each covariate.

    Only the `needed` covariates are prepared. If `grouped`, leaving out a case leaves out its whole
    group; otherwise only the case itself is left out.
    """
    dtype, tiled = plan.dtype, plan.tiled
    size = MAX_TILED_CASES if tiled else tight_padded_size(len(cases))
    voters = _voters(
        cases,
        size,
        grouped,
        padded_size(cases.n_classes, 16 if tiled else FEATURES_PER_STEP),
        dtype,
    )
    x, present = to_numpy(cases.x), cases.present

    def preprocessor(name: Name, source: Source) -> Preprocessor:
        grid, values = plan.grids[source], x[name].values
        units, mean = units_of(stop_gradient(values), dtype), np.zeros(len(grid), dtype)
        if cases.is_sample:  # Always clip, since the sample may have missed the outliers.
            units = units._replace(limit=np.asarray(limit_for(dtype), values.dtype))
        if any(view.scatter == "msc" for view in plan.views[source]):
            xp = namespace(values, present)
            mean = xp.mean(units.apply(values, dtype), axis=0, where=present[:, None])
        direction = 1 if x[name].positions[0] <= x[name].positions[-1] else -1
        return Preprocessor(units, mean, grid, direction)

    def prepared(source: Source, wanted: tuple[View, ...]) -> Preprocessor | ChannelStack:
        if not isinstance(source, tuple):
            return preprocessor(source, source)
        preprocessors = tuple(preprocessor(name, source) for name in source)
        step = BLOCK if tiled else size
        return channel_stack_of(preprocessors, _values(x, source), present, step, wanted)

    sources = list(plan.views)
    preprocessors = {position: prepared(sources[position], wanted) for position, wanted in needed}
    known_slopes: dict[Any, AnyArray] = cases.slopes or {}
    keys = plan.keys if known_slopes else ()  # Keys with traced parameters cannot be hashed.
    width = max((fitted.shape[1] for fitted in known_slopes.values()), default=0)
    slopes = {
        i: pad(known_slopes[key], width, 0) for i, key in enumerate(keys) if key in known_slopes
    }
    return Index(on_device(voters), preprocessors, slopes, plan, needed)


def _voters(cases: Cases, size: int, grouped: bool, class_slots: int, dtype: np.dtype) -> Voters:
    """Return the classes and groups of the training cases, padded to `size` cases.

    Unless `grouped`, each case is a group by itself. `class_slots` is the padded number of classes.
    """
    groups = cases.group_codes if grouped else np.arange(len(cases))
    group_index = None if is_traced(groups) else _group_index(groups)
    grouped = is_traced(groups) or group_index is not None
    groups = groups if grouped else np.arange(len(cases))
    response = None
    if cases.response is not None:
        fractions = cases.response.fractions
        response = pad(
            namespace(fractions, cases.present).where(cases.present, fractions, 0).astype(dtype),
            size,
            0,
        )
    return Voters(
        codes=pad(cases.voting_codes.astype(np.int32), size, -1),
        present=pad(cases.present, size, False),
        groups=pad(groups.astype(np.int32), size, -1),
        group_index=group_index,
        n_cases=np.int32(len(cases)),
        n_classes=np.int32(cases.n_classes),
        class_slots=class_slots,
        grouped=grouped,
        response=response,
    )


def _values(x: Covariates, source: Source) -> Any:
    """Return the values of one covariate, or a list of them if `source` is a tuple of channels."""
    return [x[name].values for name in source] if isinstance(source, tuple) else x[source].values


def _group_index(groups: Int[np.ndarray, " n"]) -> Int[np.ndarray, "rows size"] | None:
    """Return a table that lists the cases of all groups with several cases, padded with -1.

    The rows are as long as the largest group, and each holds as many whole groups as fit, so that
    one large group does not make all others as costly. The result is None if there are only single
    cases.
    """
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    if sizes.max() == 1:
        return None
    width = padded_size(int(sizes.max()), 8)
    starts, end = np.full(len(sizes), -1), 0
    for group in np.flatnonzero(sizes > 1).tolist():
        if end % width + sizes[group] > width:
            end = round_up(end, width)
        starts[group], end = end, end + int(sizes[group])
    position_in_group = np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)
    is_listed = sizes[groups[order]] > 1
    table = np.full(padded_size(round_up(end, width) // width, 8) * width, -1, np.int32)
    table[(starts[groups[order]] + position_in_group)[is_listed]] = order[is_listed]
    return table.reshape(-1, width)


def joined(batches: list[Embedded], size: int) -> Embedded:
    """Concatenate batches of cases' feature vectors, and cut or pad the result to `size` cases."""
    values, noise, widths = zip(*batches, strict=True)
    values, noise = (pad(jnp.concatenate(parts, -1)[..., :size], size) for parts in (values, noise))
    return Embedded(values, noise, jnp.stack(widths).max(axis=0))


def typical_noise(noise: Float[Array, " n"], voters: Voters) -> Float[Array, ""]:
    """Return the typical rounding error of the feature vectors of the training cases that vote.

    It is the geometric mean of the positive per-case errors in `noise`, which a single outlier
    hardly inflates. It is NaN if any error is not finite.
    """
    counted = voters.present & (noise > 0)
    typical = jnp.where(counted.any(), jnp.exp(jnp.mean(jnp.log(noise), where=counted)), 0)
    return jnp.where(jnp.isfinite(noise).all(), typical, jnp.nan)


def over_members(function: Callable[..., Any], *stacked: Any) -> Any:
    """Apply `function` under `vmap` to arguments that are stacked by ensemble member.

    In arguments that hold feature vectors (`Embedded`), the unpadded length `width` is the same for
    all members. It is passed unbatched, so that loops over the vectors' entries have one trip
    count.
    """

    def is_features(node: Any) -> bool:
        return isinstance(node, Embedded)

    widths = [node.width[0] for node in jax.tree.leaves(stacked, is_features) if is_features(node)]

    def one(*arguments: Any) -> Any:
        shared = iter(widths)
        return function(
            *jax.tree.map(
                lambda n: n._replace(width=next(shared)) if is_features(n) else n,
                arguments,
                is_leaf=is_features,
            )
        )

    return vmap_or_call(one, *stacked)
