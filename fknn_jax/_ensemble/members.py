"""The classes `Member` and `Ensemble`, and the function `ensemble` that builds one from options."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from fknn_jax._curves.grid import as_grid
from fknn_jax._curves.views import Scatter, View
from fknn_jax._ensemble.names import Name, Source, as_name, as_source, covariate_label, names_in
from fknn_jax._runtime.checks import read_count
from fknn_jax.semimetrics import Custom, Regression, SemiMetric


@dataclass(frozen=True)
class Member:
    """One member of an ensemble: a k-nearest-neighbour classifier with its own distance on curves.

    Its vote on a case is the frequency of each class among the k nearest training cases, or
    their mean response.

    Attributes:
        semimetric: The measure of distance between two curves.
        k: The number of neighbours.
        derivative: The order of the derivative that is compared, or 0 for the curve itself.
        centred: Whether each curve's mean is subtracted first.
        covariate: The channel index or dict key of the covariate that is compared. A tuple of
            several that share a grid makes a joint member, which compares them together, each
            scaled by how much it varies among the training cases.
        kernel: Whether nearer neighbours count for more, by Ferraty and Vieu's quadratic kernel.
        smoothing: The window length of a Savitzky–Golay filter that gives the smoothed curve or its
            derivative. It is an odd number of points, or 0 for no smoothing.
        scatter: A scatter correction that is applied first, or `None`. Both kinds centre each
            curve. Then "snv" (standard normal variate) divides it by its standard deviation, and
            "msc" (multiplicative scatter correction) by its slope on the mean training curve.
    """

    semimetric: SemiMetric
    k: int
    derivative: int = 0
    centred: bool = False
    covariate: Source = 0
    kernel: bool = False
    smoothing: int = 0
    scatter: Scatter = None

    def __post_init__(self) -> None:
        if not isinstance(self.semimetric, SemiMetric):
            raise TypeError(f"expected a semi-metric such as Eucl(), not {self.semimetric!r}")
        checked = {
            "k": read_count(self.k, "k"),
            "derivative": read_count(self.derivative, "derivative", least=0),
            "centred": bool(self.centred),
            "covariate": as_source(self.covariate),
            "kernel": bool(self.kernel),
            "smoothing": read_count(self.smoothing, "smoothing", least=0),
        }
        if self.smoothing and (
            self.smoothing % 2 == 0 or self.smoothing <= max(2, self.derivative)
        ):
            raise ValueError(
                "smoothing must be 0, or an odd number of points that is above 2 and above the "
                f"order of the derivative, not {self.smoothing}"
            )
        if self.scatter not in (None, "snv", "msc"):
            raise ValueError(f'scatter must be None, "snv" or "msc", not {self.scatter!r}')
        if isinstance(self.semimetric, Regression):  # It has no neighbours.
            checked |= {"k": 1, "kernel": False}
        self.__dict__.update(checked)

    @property
    def covariates(self) -> tuple[Name, ...]:
        """The names of the covariates that the member compares, as a tuple even if there is one."""
        return names_in(self.covariate)

    def __str__(self) -> str:
        parts = [str(self.semimetric)]
        if self.centred:
            parts.append("centred")
        parts.append(f"a={self.derivative}")
        if self.scatter:
            parts.append(self.scatter.upper())
        if self.smoothing:
            parts.append(f"smoothing={self.smoothing}")
        if not isinstance(self.semimetric, Regression):
            parts.append(f"k={self.k}")
        if self.kernel:
            parts.append("kernel")
        prefix = "" if self.covariate == 0 else f"{covariate_label(self.covariate)}: "
        return prefix + ", ".join(parts)


def canonical(member: Member) -> Member:
    """Return the member with `centred` switched off if centring cannot change its distances.

    Members that are equal by definition, such as a derivative with and without centring, then
    compare equal.
    """
    redundant = member.centred and (
        member.derivative > 0 or member.scatter or member.semimetric.ignores_level
    )
    return replace(member, centred=False) if redundant else member


def distance_key(member: Member) -> Member:
    """Return a key that is equal for ensemble members that differ only in their neighbour count k.

    Such members measure the same distances between curves.
    """
    key = copy(canonical(member))
    key.__dict__["k"] = 1  # Much faster than `replace`, which would check all fields again.
    return key


def view_of(member: Member) -> View:
    """Return the member's preprocessing: scatter correction, centring, smoothing and derivative."""
    return View(member.scatter, member.centred, member.smoothing, member.derivative)


@jax.tree_util.register_static
class Ensemble:
    """An immutable list of members, each of which is one k-nearest-neighbour vote.

    Build one with `ensemble`, and join two with `+`. Under `jit`, an ensemble can be closed over or
    passed as an argument.

    Args:
        members: The members, in the order in which results list them.
        grids: A dict from covariate names to the positions of their points. A covariate that is not
            in it gets the grid passed to `fit`, or 1 … T.
    """

    _members: tuple[Member, ...]
    _grids: dict[Name, tuple[float, ...]]

    def __init__(self, members: Iterable[Member], grids: Mapping[Any, Any] | None = None) -> None:
        self._members = tuple(members)
        if not self._members:
            raise ValueError("an ensemble needs at least one member")
        for member in self._members:
            if not isinstance(member, Member):
                raise TypeError(f"expected a Member, not {member!r}; see fk.ensemble")
        self._grids = {as_name(name): as_grid(grid) for name, grid in (grids or {}).items()}

    @property
    def members(self) -> tuple[Member, ...]:
        """The ensemble's members, in order. `str(member)` describes one in a line."""
        return self._members

    @property
    def grids(self) -> Mapping[Name, tuple[float, ...]]:
        """The positions of the points of each covariate for which the ensemble has a grid."""
        return MappingProxyType(self._grids)

    @cached_property
    def covariates(self) -> tuple[Name, ...]:
        """The names of the covariates that the members use, in order of first use."""
        sources = dict.fromkeys(member.covariate for member in self.members)
        return tuple(dict.fromkeys(name for source in sources for name in names_in(source)))

    def __add__(self, other: "Ensemble") -> "Ensemble":
        if not isinstance(other, Ensemble):
            return NotImplemented
        for name in self.grids.keys() & other.grids.keys():
            if self.grids[name] != other.grids[name]:
                raise ValueError(f"the ensembles have different grids for covariate {name!r}")
        return Ensemble(self.members + other.members, {**self.grids, **other.grids})

    def __len__(self) -> int:
        return len(self.members)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Ensemble):
            return NotImplemented
        if self._members is not other._members and self._members != other._members:
            return False
        # Caches compare ensembles at every prediction, which is quick once they share one tuple.
        self._members = other._members
        return self._grids == other._grids

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Ensemble, (self._members, self._grids)  # A cached hash is valid in one process only.

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self)} members on {covariate_label(self.covariates)}>"

    @cached_property
    def _hash(self) -> int:
        return hash(self.members)


def has_traced_parameters(ensemble: Ensemble) -> bool:
    """Return whether any member's distance measure has a parameter that is a JAX tracer.

    Tracers cannot be hashed, so this is detected by trying to hash the ensemble.
    """
    try:
        hash(ensemble)
    except TypeError:
        return True
    return False


def identity_of(metric: SemiMetric) -> Hashable:
    """Return a dict key for a distance measure: itself, or its `id` if it cannot be hashed."""
    try:
        hash(metric)
    except TypeError:
        return id(metric)
    return metric


def describe_member(ensemble: Ensemble, index: int | np.integer) -> str:
    """Return a one-line description of the member at `index`.

    Unlike `str(member)`, it names channel 0 too if the ensemble uses other covariates.
    """
    member = ensemble.members[index]
    unclear = member.covariate == 0 and len(ensemble.covariates) > 1
    return f"{covariate_label(0)}: {member}" if unclear else str(member)


@lru_cache(maxsize=16)
def first_equal_member(ensemble: Ensemble) -> Int[np.ndarray, " p"]:
    """Return, for each ensemble member, the index of the first member that duplicates it.

    Members are duplicates if their settings are equal, apart from a centring that has no effect. A
    member with no earlier duplicate gets its own index.
    """
    first: dict[Member, int] = {}
    return np.array([first.setdefault(canonical(m), i) for i, m in enumerate(ensemble.members)])


@lru_cache(maxsize=16)
def distance_numbers(ensemble: Ensemble) -> Int[np.ndarray, " p"]:
    """Number the ensemble's distinct distances from 0, and return each member's number.

    Members that differ only in k have the same distance, and so the same number.
    """
    numbers: dict[Member, int] = {}
    return np.array([numbers.setdefault(distance_key(m), len(numbers)) for m in ensemble.members])


@lru_cache(maxsize=16)
def subensemble(ensemble: Ensemble, members: tuple[int, ...]) -> Ensemble:
    """Return an ensemble of only the members with these indices, and with the same grids."""
    return Ensemble([ensemble.members[index] for index in members], ensemble.grids)


def ensemble(
    semimetrics: SemiMetric | Callable[..., Any] | Iterable[SemiMetric | Callable[..., Any]],
    *,
    k: int | Iterable[int] = (1, 5, 11, 21),
    derivative: int | Iterable[int] = 0,
    centred: bool | Iterable[bool] = False,
    covariate: Name | Iterable[Name] = 0,
    grid: Any = None,
    smoothing: int | Iterable[int] = 0,
    scatter: Scatter | Iterable[Scatter] = None,
) -> Ensemble:
    """Build an ensemble with one k-nearest-neighbour member for each combination of the options.

    All options except `covariate` and `grid` take one value or several.

    Args:
        semimetrics: The measures of distance between curves. A plain function is wrapped in
            `Custom`.
        k: The numbers of neighbours.
        derivative: The orders of the derivatives to compare, with 0 for the curve itself.
        centred: Whether each curve's mean is subtracted first; `(False, True)` gives both.
        covariate: The channel index or dict key of the covariate that the members compare, or a
            tuple of several that they compare jointly.
        grid: The positions of that covariate's points. The windows and positions of the
            semi-metrics are in the same units.
        smoothing: The window lengths of Savitzky–Golay filters, in points, with 0 for none.
        scatter: The scatter corrections: `None`, "snv" or "msc". See `Member`.

    Returns:
        The ensemble. Its members are ordered by scatter correction, smoothing, derivative, k,
            centring and semi-metric, with the semi-metric changing fastest.
    """
    metrics = [
        Custom(m) if callable(m) and not isinstance(m, type) else m for m in _as_list(semimetrics)
    ]
    source = as_source(covariate)
    options: list[Any] = [*map(_as_list, (scatter, smoothing, derivative, k, centred)), metrics]
    members = [
        Member(metric, size, order, centre, source, False, window, correction)
        for correction, window, order, size, centre, metric in product(*options)
    ]
    return Ensemble(members, None if grid is None else dict.fromkeys(names_in(source), grid))


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
