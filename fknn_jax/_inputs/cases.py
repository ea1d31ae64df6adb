"""The checked training data: the one record that every later stage takes."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._curves.units import outlying_curves
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._inputs.binding import bind, read_like
from fknn_jax._inputs.containers import check_same_order
from fknn_jax._inputs.covariates import Covariates, n_cases, read_covariates, rows_of
from fknn_jax._inputs.labels import (
    Classes,
    balancing,
    read_class_weights,
    read_classes,
    read_groups,
)
from fknn_jax._runtime.arrays import (
    AnyArray,
    is_mapped,
    is_traced,
    namespace,
    static,
    working_dtype,
)
from fknn_jax._runtime.caches import Caches
from fknn_jax._runtime.checks import read_weights, warn
from fknn_jax._runtime.segments import segment_sum, segments_of
from fknn_jax._runtime.sizes import RUN


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cases:
    x: Covariates
    """In the order in which channels are matched to them."""
    codes: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    present: Bool[AnyArray, " n"]
    """Whether a case has a positive weight, and so votes.

    It is not derived from the weights, which can depend on the labels. A `vmap` over labellings
    then sees that the voters stay the same, and finds most members' neighbours only once.
    """
    groups: Int[AnyArray, " n"] | None
    classes: Classes = static()
    dtype: str = static()
    """What the model computes in. The curves themselves are kept as they were given."""
    unpenalised: tuple[Name, ...] = static(default=())
    offset: Name | None = static(default=None)
    """The covariate that is added to the log odds."""
    slopes: OrderedDict[Member, Float[AnyArray, "G F"]] | None = None
    """If these are a sample of voters: the regressions on all cases, by `distance_key`."""
    balanced: bool = static(default=False)
    """Whether every class is to weigh the same, in any part of the cases too."""

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def caches(self) -> Caches:
        """What has been computed from these cases. It lives as long as this object does."""
        return Caches()

    @property
    def n_classes(self) -> int:
        return len(self.classes.values)

    @property
    def is_sample(self) -> bool:
        """Whether these are a sample of the training cases that votes on behalf of all."""
        return self.slopes is not None

    @property
    def voting_codes(self) -> Int[AnyArray, " n"]:
        """The codes, with -1 for cases of weight 0, which do not vote."""
        return namespace(self.present, self.codes).where(self.present, self.codes, -1)

    @property
    def one_hot(self) -> Bool[AnyArray, "G n"]:
        return self.codes[None] == np.arange(self.n_classes)[:, None]

    @property
    def group_codes(self) -> Int[AnyArray, " n"]:
        """The groups, numbered from 0. Without groups, each case is a group by itself."""
        return np.arange(len(self)) if self.groups is None else self.groups

    @property
    def counts_by_group(self) -> Int[AnyArray, "G groups"]:
        """The number of voters of each class in each group. Some groups may be empty."""
        groups = self.group_codes
        size = len(self) if is_traced(groups) else int(groups.max()) + 1
        cells = self.codes * np.int64(size) + groups
        counts = segment_sum(self.present.astype(np.int32), cells, self.n_classes * size)
        return counts.reshape(self.n_classes, size)

    @property
    def groups_by_class(self) -> Int[AnyArray, " G"]:
        """The number of groups that hold each class."""
        return (self.counts_by_group > 0).sum(axis=1)

    @property
    def second_most_groups(self) -> Int[AnyArray, ""]:
        """The number of groups in the smaller of the two classes that have the most groups."""
        counts = self.groups_by_class
        return namespace(counts).sort(counts)[-2]

    @property
    def class_counts(self) -> Int[AnyArray, " G"]:
        """The number of voters in each class."""
        return segment_sum(self.present.astype(np.int32), self.codes, self.n_classes)

    @property
    def class_weights(self) -> Float[AnyArray, " G"]:
        """The total weight of each class."""
        return segment_sum(self.weights, self.codes, self.n_classes)

    @property
    def shares(self) -> Float[AnyArray, " G"]:
        """The frequency of each class among the voters."""
        return self.class_counts / self.present.sum()

    @property
    def unpenalised_names(self) -> tuple[Name, ...]:
        """The covariates that enter the log odds directly."""
        return self.unpenalised if self.offset is None else (*self.unpenalised, self.offset)

    @property
    def fewest_voters(self) -> Int[AnyArray, ""]:
        """The number of voters that are left when the largest group, or one case, is left out."""
        voters = self.present.astype(np.int32)
        largest = 1 if self.groups is None else segment_sum(voters, self.groups, len(self)).max()
        return voters.sum() - largest

    def keeping(self, kept: Bool[AnyArray, " #n"]) -> "Cases":
        """The same cases, with weight 0 for all that are not `kept`."""
        part = replace(self, weights=self.weights * kept, present=self.present & kept)
        if not self.balanced:
            return part
        total = self.weights.sum() * part.present.sum() / self.present.sum()
        factors = balancing(part.class_weights)[self.codes] * total / part.weights.sum()
        return replace(part, weights=part.weights * factors)

    def sample(self, rows: Int[np.ndarray, " few"]) -> "Cases":
        """A copy of some cases."""
        return replace(
            self,
            x=rows_of(self.x, rows),
            codes=self.codes[rows],
            weights=self.weights[rows],
            present=self.present[rows],
            groups=None if self.groups is None else segments_of(self.groups[rows])[0],
        )

    def bound_to(self, ensemble: Ensemble) -> tuple["Cases", Ensemble]:
        """Match names and grids, and copy curves in memory so that the user may change theirs."""
        ensemble, x = bind(ensemble, self.x, self.unpenalised_names)
        x = jax.tree.map(lambda a: a if is_mapped(a) or is_traced(a) else np.array(a), x)
        return replace(self, x=x), ensemble

    def read_new(self, x: Any, grid: Any = None) -> Covariates:
        """Check new cases against these."""
        new = read_like(self.x, x, grid, self.offset)
        for name in self.unpenalised:
            if (
                (levels := new[name].levels)
                and not is_traced(new[name])
                and (new[name].values < 0).any()
            ):
                raise ValueError(
                    f"case {new[name].values.argmin()} has a category of {name!r} that the model "
                    f"has no coefficient for; it knows {list(levels)}"
                )
        return new

    def offsets(self, x: Covariates) -> Float[AnyArray, "n H"] | None:
        shape = n_cases(x), self.n_classes - 1
        return (
            None if self.offset is None else namespace(x).broadcast_to(x[self.offset].values, shape)
        )

    def terms(self, x: Covariates) -> Float[AnyArray, "n q"]:
        """The unpenalised columns: numbers as they are, and all but the first of each category."""
        columns = [
            own.values == np.arange(1, len(own.levels))[None] if own.levels else own.values
            for own in map(x.__getitem__, self.unpenalised)
        ]
        return namespace(x).concatenate([np.zeros((n_cases(x), 0)), *columns], axis=1)


def read_cases(
    x: Any,
    y: Any,
    grid: Any = None,
    groups: Any = None,
    weights: Any = None,
    unpenalised: Sequence[str] = (),
    ordinal: Any = False,
    class_weight: Any = None,
    offset: str | None = None,
    n_classes: int | None = None,
) -> Cases:
    """Check the training data. The arguments are those of `fit`.

    Shapes and types are always checked, and values wherever they are not traced.
    """
    first = next(iter(x.values()), None) if isinstance(x, Mapping) else x
    check_same_order({"x": first, "y": y, "groups": groups, "weights": weights})
    x = read_covariates(x, grid, plain=offset)
    n = n_cases(x)
    classes, codes = read_classes(y, n, ordinal, n_classes)
    weights = read_weights(weights, n, "weights")
    present = weights > 0
    if class_weight is not None:
        totals = segment_sum(weights, codes, len(classes))
        factors = read_class_weights(class_weight, classes, totals)
        by_case = namespace(factors, codes).asarray(factors)[codes]
        weights = weights * by_case
        if isinstance(class_weight, Mapping) and not factors.all():
            present = present & (by_case > 0)
    if not is_traced(codes, present) and len(np.unique(codes[present])) < 2:
        raise ValueError("the cases with nonzero weights are all of a single class")
    names = (unpenalised,) if isinstance(unpenalised, str) else tuple(map(str, unpenalised))
    for name in names:
        if name not in x or x[name].length != 1:
            raise ValueError(
                f"unpenalised names {name!r}, so x must be a dict with one value per case there"
            )
    if offset is not None and not (
        isinstance(offset, str)
        and offset in x
        and not x[offset].levels
        and x[offset].length in (1, len(classes) - 1)
    ):
        raise ValueError(
            f"offset must be a key of x whose shape is ({n},) or ({n}, {len(classes) - 1})"
        )
    dtype = working_dtype(*[own.values for own in x.values() if not own.levels] or [weights])
    _check_sizes(x)
    groups, codes = read_groups(groups, n), codes.astype(np.int32)
    return Cases(
        x=x,
        codes=codes,
        weights=weights,
        present=present,
        groups=groups,
        classes=Classes.of(classes),
        dtype=dtype.name,
        unpenalised=names,
        offset=offset,
        balanced=isinstance(class_weight, str),
    )


def _check_sizes(x: Covariates) -> None:
    for name, own in x.items():
        if is_traced(own):
            continue
        for rows in np.array_split(np.arange(len(own.values)), len(own.values) // RUN or 1):
            values = own.values[rows[0] : rows[-1] + 1]
            varying = (values != values[:1]).any(axis=0)
            if (outliers := outlying_curves(values, varying, np.dtype(np.float32))).any():
                case, curve = rows[outliers.argmax()], values[outliers.argmax()]
                point = np.abs(curve * varying).argmax()
                warn(
                    f"case {case} has the value {curve[point]:g} at point {point} "
                    f"of {covariate_label(name) if len(x) > 1 else 'x'}, far beyond the other "
                    "cases. If it stands for no data, make it NaN and use fk.resample: it "
                    "misleads regressions."
                )
                break
