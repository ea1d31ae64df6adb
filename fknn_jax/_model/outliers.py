"""Distances from new cases to the nearest training case, and a warning for those that lie far."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._curves import stencils
from fknn_jax._curves.grid import Grid
from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariate, Covariates, n_cases
from fknn_jax._model.model import Model, training_of
from fknn_jax._runtime.checks import warn

OUTLIER_DISTANCE = 3
"""A new case is an outlier if it is this many times as far from the training cases as the remotest
5% of them are from their neighbours.

A smaller factor names ordinary cases of heavy-tailed data, and a larger one misses bad curves.
"""
NEIGHBOUR_RANK = 5
"""The usual spacing of training cases, against which outliers are judged, is measured by the
distance from each to its k-th nearest neighbour. This is that k.

With the nearest one, undeclared replicates would make every new case look remote. A further one
would hide outliers.
"""
LEAST_REMOTE = 0.5
"""The least distance, in standard deviations, at which a training case counts as remote.

Curves that vary in only one or two ways lie very close together. With a lower limit, an ordinary
new case in the tail of such data would be an outlier, and with a higher one real outliers would
not.
"""
MIN_GROUPS = 8
"""The number of independent training cases or groups below which no outlier is warned of, because
they say too little about the usual distances."""
SAMPLE_SIZE = 128
"""The number of training cases from which the usual distance between neighbours is estimated.

The outlier check also compares new cases with these first. More would slow every prediction, and
with fewer, more ordinary cases would have to be compared with all training cases.
"""
MAX_NAMED = 10
"""The largest number of outliers that the text of a warning lists, which keeps it readable."""

View = Callable[[np.ndarray], np.ndarray]
"""A function that transforms a covariate's values (one row per case), such as curves to their
slopes, before distances are measured to find outliers.
"""


class OutlierWarning(UserWarning):
    """Warns that single new cases lie far outside the training data, so that their predictions
    mean little. `typicality(model, x, measure="distance")` says how far.

    Attributes:
        rows: The positions of those cases among the new ones, counted from 0.
    """

    def __init__(self, message: str, rows: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.rows = tuple(rows)


class Reference(NamedTuple):
    """One covariate of some training cases, transformed and standardised point by point, so that
    distances to those cases can be measured."""

    view: View
    mean: Float[np.ndarray, "1 F"]
    spread: Float[np.ndarray, "1 F"]
    values: Float[np.ndarray, "n F"]
    groups: Int[np.ndarray, " n"]
    floor: float
    """A small number that is added to every squared distance, so that none is 0."""

    @classmethod
    def of(cls, cases: Cases, name: Name, view: View, rows: Int[np.ndarray, " n"]) -> "Reference":
        """Take the covariate `name` of the given `rows` of the cases, transform it with the
        function `view`, and standardise each column, ready for measuring distances to those cases.
        """
        values = view(np.asarray(cases.x[name].values[rows], np.float64))
        mean, spread = values.mean(axis=0, keepdims=True), values.std(axis=0, keepdims=True)
        spread = spread + (0.1 * spread.mean() or 1)  # This damps nearly constant points.
        floor = 1e-6 if cases.x[name].length > 1 else 0.05  # Single values often tie exactly.
        return cls(view, mean, spread, (values - mean) / spread, cases.group_codes[rows], floor)

    def standardised(self, x: Float[np.ndarray, "m T"]) -> Float[np.ndarray, "m F"]:
        return (self.view(np.asarray(x, np.float64)) - self.mean) / self.spread

    def distances(
        self,
        x: Float[np.ndarray, "m T"],
        groups: Int[np.ndarray, " m"] | None = None,
        rank: int = 1,
    ) -> Float[np.ndarray, " m"]:
        """Return the root mean square difference from each row of `x` to its nearest training case.

        With `rank` = k it is to the k-th nearest. If `groups` gives the group of each row, the
        training cases of the same group are passed over.
        """
        norms, found = (self.values**2).sum(axis=1)[None], np.empty(len(x))
        for start in range(0, len(x), 512):
            block = slice(start, start + 512)
            queries = self.standardised(x[block])
            squares = norms - 2 * queries @ self.values.T
            if groups is not None:
                squares[groups[block, None] == self.groups[None]] = np.inf
            if rank == 1:
                nearest = squares.argmin(axis=1)
            else:
                nearest = np.argpartition(squares, rank - 1, axis=1)[:, rank - 1]
            found[block] = ((queries - self.values[nearest]) ** 2).mean(axis=1)
        return np.sqrt(found + self.floor)


class _DistanceScale(NamedTuple):
    """A sample of training cases and their usual distance from each other, against which a new
    case's distance is judged to find outliers. It covers one transformation of one covariate.
    """

    sample: Reference
    """At most `SAMPLE_SIZE` training cases, from evenly spaced rows, to measure distances to."""
    remote: float
    """The 95% quantile of the distance from a sampled training case to its near neighbours."""


def relative_distances(
    model: Model, new: Covariates, names: Collection[Name] | None = None, exact_above: float = 0
) -> Float[np.ndarray, " m"]:
    """Return an outlier score for each new case: its distance to the nearest training case, divided
    by the 95% quantile of the distances between neighbouring training cases.

    It is the largest such ratio over the covariates in `names`. By default these are the curves and
    numbers, or all covariates if none is a curve. Beside a curve, a number counts only where it is
    an outlier, since its ratio otherwise reflects only the gaps between the training values. To
    save time, a ratio below `exact_above` may be overestimated.
    """
    cases = training_of(model).cases
    has_curves = any(_is_curve(cases, name) for name in cases.x)
    if names is None:
        names = [name for name in cases.x if _is_measured(cases, name) or not has_curves]
    cache, rows = cases.caches[model.ensemble], np.flatnonzero(cases.present)
    ratios = np.zeros(n_cases(new))
    for name in names:
        x = new[name].values
        for sample, remote in cache.get_or_compute(
            ("remote", name), partial(_distance_scales, cases, name)
        ):
            found = sample.distances(x) / remote
            again = np.flatnonzero(found > exact_above)
            if len(again) and len(rows) > len(sample.values):
                everyone = sample._replace(values=sample.standardised(cases.x[name].values[rows]))
                found[again] = everyone.distances(x[again]) / remote
            if has_curves and not _is_curve(cases, name):
                found[found <= OUTLIER_DISTANCE] = 0
            ratios = np.maximum(ratios, np.nan_to_num(found, nan=np.inf, posinf=np.inf))
    return ratios


def _is_curve(cases: Cases, name: Name) -> bool:
    return cases.x[name].length > 1 and name != cases.offset


def _is_measured(cases: Cases, name: Name) -> bool:
    """Return whether a covariate is a curve or a number, and not a category, an offset or the
    length of a stretched recording.
    """
    covariate = cases.x[name]
    return not (covariate.levels or covariate.is_duration or name == cases.offset)


def _distance_scales(cases: Cases, name: Name) -> list[_DistanceScale]:
    """Return a sample of the training cases and the 95% quantile of their distances to near
    neighbours, for each transformation of the covariate `name` that is checked for outliers.
    """
    rows = np.flatnonzero(cases.present)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, SAMPLE_SIZE).round().astype(int))]
    groups = cases.group_codes[rows]
    outside_group = len(rows) - np.unique_counts(groups).counts.max()
    rank = int(np.clip(outside_group // 4, 1, NEIGHBOUR_RANK))
    scales = []
    for view in views_of(cases.x[name]):
        sample = Reference.of(cases, name, view, rows)
        usual = sample.distances(cases.x[name].values[rows], groups, rank)
        remote = float(np.quantile(usual, 0.95, method="lower"))
        scales.append(_DistanceScale(sample, max(remote, LEAST_REMOTE)))
    return scales


def warn_of_outliers(model: Model, names: set[Name], new: Covariates) -> None:
    """Give an `OutlierWarning` if some cases of `new` lie far from the training cases, in one of
    the curves or numbers that are in `names` or are unpenalised terms."""
    cases = training_of(model).cases
    used = [name for name in cases.x if name in names or name in cases.unpenalised]
    measured = [name for name in used if _is_measured(cases, name)]
    if not measured or cases.n_groups < MIN_GROUPS:
        return
    with np.errstate(all="ignore"):
        ratios = relative_distances(model, new, measured, OUTLIER_DISTANCE)
    rows = np.flatnonzero(ratios > OUTLIER_DISTANCE).tolist()
    if not rows:
        return
    listed = ", ".join(map(str, rows[:MAX_NAMED]))
    if len(rows) > MAX_NAMED:
        listed += f" and {len(rows) - MAX_NAMED} more"
    subject = f"cases {listed} lie" if len(rows) > 1 else f"case {listed} lies"
    message = (
        f"the new {subject} far outside the training data (counting from 0). A prediction "
        'means little there; fk.typicality(model, x, measure="distance") says how far'
    )
    warn(OutlierWarning(message, rows))


def warn_of_new_categories(names: set[Name], new: Covariates) -> None:
    """Warn if one of the covariates in `names` has a category that no training case had."""
    for name, covariate in new.items():
        if name not in names or not covariate.levels:
            continue
        rows = np.flatnonzero(covariate.values < 0)
        if len(rows):
            warn(
                f"{len(rows)} of the {n_cases(new)} new cases, first case {rows[0]} (counting from "
                f"0), have a category of {name!r} that no training case had, so it tells the model "
                f"nothing. Check its spelling against those like {covariate.levels[0]!r}"
            )


def views_of(covariate: Covariate) -> list[View]:
    """Return the transformations of a covariate in which distances are measured to find outliers.

    A category is one-hot encoded, and numbers and short curves are used as they are. A curve of at
    least 8 points is used both as it is and as its smoothed slope divided by its standard
    deviation.
    """
    if covariate.levels:
        return [lambda x: 1.0 * (x == np.arange(-1, len(covariate.levels or ())))]
    if covariate.length < 8:
        return [np.asarray]
    order, grid = np.argsort(covariate.positions), Grid(np.sort(covariate.positions))
    stencil = stencils.savitzky_golay(grid, 5, 1)

    def snv_slope(x: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n T"]:
        x = x[:, order] - x[:, :1]  # A flat curve becomes exactly 0, however large its value.
        return stencil.apply((x / (x.std(axis=1, keepdims=True) + 1e-300)).T).T

    return [snv_slope, np.asarray]
