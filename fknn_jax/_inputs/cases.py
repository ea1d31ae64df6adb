"""The checked training data: the one record that every later stage takes."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._curves.units import wild_curves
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
from fknn_jax._runtime.checks import read_weights, warn
from fknn_jax._runtime.sizes import RUN


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cases:
    x: Covariates
    """In the order in which channels are matched to them."""
    codes: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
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

    @property
    def n_classes(self) -> int:
        return len(self.classes.values)

    @property
    def voting_codes(self) -> Int[AnyArray, " n"]:
        """The codes, with -1 for cases of weight 0, which do not vote."""
        return namespace(self.weights, self.codes).where(self.weights > 0, self.codes, -1)

    @property
    def group_codes(self) -> Int[np.ndarray, " n"]:
        """What counts as independent: the groups, or else the cases."""
        return np.arange(len(self)) if self.groups is None else np.asarray(self.groups)

    @property
    def groups_by_class(self) -> Int[np.ndarray, " G"]:
        """How many of those hold each class."""
        cells = np.unique((self.group_codes * self.n_classes + self.codes)[self.weights > 0])
        return np.bincount(cells % self.n_classes, minlength=self.n_classes)

    @property
    def second_most_groups(self) -> int:
        """Those of the smaller class in the best founded comparison."""
        return int(np.sort(self.groups_by_class)[-2])

    @property
    def shares(self) -> Float[np.ndarray, " G"]:
        """Of the classes among the voters."""
        counts = np.bincount(self.codes[self.weights > 0], minlength=self.n_classes)
        return counts / counts.sum()

    @property
    def plain(self) -> tuple[Name, ...]:
        """The covariates that enter the log odds directly."""
        return self.unpenalised if self.offset is None else (*self.unpenalised, self.offset)

    @property
    def fewest_voters(self) -> int:
        """The voters that are left when the largest group, or one case, is left out."""
        present = self.weights > 0
        largest = 1 if self.groups is None else np.bincount(self.groups[present]).max()
        return int(present.sum() - largest)

    def keeping(self, kept: AnyArray) -> "Cases":
        """With weight 0 for all other cases."""
        weights = self.weights * kept
        if self.balanced:
            total = self.weights.sum() * np.count_nonzero(weights) / np.count_nonzero(self.weights)
            weights *= (
                balancing(np.bincount(self.codes, weights))[self.codes] * total / weights.sum()
            )
        return replace(self, weights=weights)

    def sample(self, rows: Int[np.ndarray, " few"]) -> "Cases":
        """A copy of some cases."""
        groups = None if self.groups is None else np.unique_inverse(self.groups[rows])[1]
        x, codes, weights = rows_of(self.x, rows), self.codes[rows], self.weights[rows]
        return replace(self, x=x, codes=codes, weights=weights, groups=groups)

    def bound_to(self, ensemble: Ensemble) -> tuple["Cases", Ensemble]:
        """Match names and grids, and copy curves in memory so that the user may change theirs."""
        ensemble, x = bind(ensemble, self.x, self.plain)
        return replace(
            self, x=jax.tree.map(lambda a: a if is_mapped(a) else np.array(a), x)
        ), ensemble

    def read_new(self, x: Any, grid: Any = None) -> Covariates:
        """Check new cases against these."""
        new = read_like(self.x, x, grid, self.offset)
        for name in self.unpenalised:
            if (levels := new[name].levels) and (new[name].values < 0).any():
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
) -> Cases:
    first = next(iter(x.values()), None) if isinstance(x, Mapping) else x
    check_same_order({"x": first, "y": y, "groups": groups, "weights": weights})
    x = read_covariates(x, grid, plain=offset)
    if is_traced(x, y):
        raise TypeError(
            "fitting a model checks values, so it cannot be traced; use posteriors and fit_path"
        )
    n = n_cases(x)
    classes, codes = read_classes(y, n, ordinal)
    weights = read_weights(weights, n, "weights")
    weights = (
        weights * read_class_weights(class_weight, classes, np.bincount(codes, weights))[codes]
    )
    if len(np.unique(codes[weights > 0])) < 2:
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
    cases = Cases(x, codes, weights, groups, Classes.of(classes), dtype.name, names, offset)
    return replace(cases, balanced=isinstance(class_weight, str))


def _check_sizes(x: Covariates) -> None:
    for name, own in x.items():
        for rows in np.array_split(np.arange(len(own.values)), len(own.values) // RUN or 1):
            values = own.values[rows[0] : rows[-1] + 1]
            varying = (values != values[:1]).any(axis=0)
            if (wild := wild_curves(values, varying, np.dtype(np.float32))).any():
                curve = values[wild.argmax()]
                point = np.abs(curve * varying).argmax()
                warn(
                    f"case {rows[wild.argmax()]} has the value {curve[point]:g} at point {point} "
                    f"of {covariate_label(name) if len(x) > 1 else 'x'}, far beyond the other "
                    "cases. If it stands for no data, make it NaN and use fk.resample: it "
                    "misleads regressions."
                )
                break
