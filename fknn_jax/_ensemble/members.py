"""Ensembles: lists of members, and the grids that their positions refer to."""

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
from fknn_jax._runtime.checks import count
from fknn_jax.semimetrics import Custom, SemiMetric


@dataclass(frozen=True)
class Member:
    """One k-nearest-neighbour vote.

    Attributes:
        semimetric: How curves are compared.
        k: The number of neighbours.
        derivative: The order of the derivative that is compared.
        centred: Whether each curve's mean is subtracted first.
        covariate: The channel index or dict key of the covariate. With a tuple of several that
            share a grid, the member is joint: it compares them together, each scaled by how much
            the training cases differ in it.
        kernel: Whether nearer neighbours count for more, by Ferraty and Vieu's quadratic kernel.
        smoothing: If not 0, the odd number of points in the window of a Savitzky–Golay filter,
            which then gives the smoothed curve or the derivative.
        scatter: A correction that comes first and also centres: "snv" divides each curve by its
            standard deviation, and "msc" by its slope on the mean training curve.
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
            "k": count(self.k, "k"),
            "derivative": count(self.derivative, "derivative", least=0),
            "centred": bool(self.centred),
            "covariate": as_source(self.covariate),
            "kernel": bool(self.kernel),
            "smoothing": count(self.smoothing, "smoothing", least=0),
        }
        if self.smoothing and (
            self.smoothing % 2 == 0 or self.smoothing <= max(2, self.derivative)
        ):
            raise ValueError(
                f"smoothing must be 0, or an odd number of points above 2 and the derivative, "
                f"not {self.smoothing}"
            )
        if self.scatter not in (None, "snv", "msc"):
            raise ValueError(f'scatter must be None, "snv" or "msc", not {self.scatter!r}')
        self.__dict__.update(checked)

    @property
    def covariates(self) -> tuple[Name, ...]:
        """`covariate` as a tuple, whether it is one or several."""
        return names_in(self.covariate)

    def __str__(self) -> str:
        parts = [str(self.semimetric), *["centred"] * self.centred, f"a={self.derivative}"]
        parts += [self.scatter.upper()] if self.scatter else []
        parts += [f"smoothing={self.smoothing}"] if self.smoothing else []
        parts += [f"k={self.k}", *["kernel"] * self.kernel]
        prefix = "" if self.covariate == 0 else f"{covariate_label(self.covariate)}: "
        return prefix + ", ".join(parts)


def canonical(member: Member) -> Member:
    """The same vote, without a centring that changes nothing."""
    idle = member.centred and (
        member.derivative > 0 or member.scatter or member.semimetric.ignores_level
    )
    return replace(member, centred=False) if idle else member


def distance_key(member: Member) -> Member:
    """The same for all members that differ only in k."""
    key = copy(canonical(member))
    key.__dict__["k"] = 1  # Much quicker than checking all fields again.
    return key


def view_of(member: Member) -> View:
    return View(member.scatter, member.centred, member.smoothing, member.derivative)


@jax.tree_util.register_static
class Ensemble:
    """An immutable list of members. Build one with `ensemble`, and join two with `+`.

    It can be closed over or passed as an argument under `jit`.

    Args:
        members: The members, in the order in which results list them.
        grids: The grid of each covariate that has one of its own. The others get the grid passed
            to `fit`, or 1 … T.
    """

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
        """The members. `str(member)` is a one-line description."""
        return self._members

    @property
    def grids(self) -> Mapping[Name, tuple[float, ...]]:
        """The grids, by covariate."""
        return MappingProxyType(self._grids)

    @cached_property
    def covariates(self) -> tuple[Name, ...]:
        """The covariates that the members use, in order of first use."""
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
        return self is other or (self.members == other.members and self.grids == other.grids)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Ensemble, (self._members, self._grids)  # A cached hash is valid in one process only.

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self)} members on {covariate_label(self.covariates)}>"

    @cached_property
    def _hash(self) -> int:
        return hash(self.members)


def is_movable(ensemble: Ensemble) -> bool:
    """Whether a semi-metric has a traced parameter, and so cannot be hashed."""
    try:
        hash(ensemble)
    except TypeError:
        return True
    return False


def identity_of(metric: SemiMetric) -> Hashable:
    try:
        hash(metric)
    except TypeError:
        return id(metric)
    return metric


def describe_member(ensemble: Ensemble, index: int | np.integer) -> str:
    """A member in words. Channel 0 needs naming only if there are others."""
    member = ensemble.members[index]
    unclear = member.covariate == 0 and len(ensemble.covariates) > 1
    return f"{covariate_label(0)}: {member}" if unclear else str(member)


@lru_cache(maxsize=16)
def originals(ensemble: Ensemble) -> Int[np.ndarray, " p"]:
    """For each member, the index of the first one that is the same by definition."""
    first: dict[Member, int] = {}
    return np.array([first.setdefault(canonical(m), i) for i, m in enumerate(ensemble.members)])


@lru_cache(maxsize=16)
def distance_numbers(ensemble: Ensemble) -> Int[np.ndarray, " p"]:
    """Equal for the members that differ only in k."""
    numbers: dict[Member, int] = {}
    return np.array([numbers.setdefault(distance_key(m), len(numbers)) for m in ensemble.members])


@lru_cache(maxsize=16)
def part_of(ensemble: Ensemble, members: tuple[int, ...]) -> Ensemble:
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
    """One member for every combination, with the semi-metric changing fastest.

    They are ordered by scatter correction, smoothing, derivative, k, centring and semi-metric.

    Args:
        semimetrics: One or several. A bare function is wrapped in `Custom`.
        k: Numbers of neighbours.
        derivative: Orders of derivative.
        centred: `True`, `False`, or `(False, True)` for both.
        covariate: The channel index or dict key that the members look at, or a tuple of several
            that they look at together.
        grid: That covariate's grid, which the semi-metrics' positions refer to.
        smoothing: Windows of Savitzky–Golay filters, in points; 0 for none.
        scatter: `None`, "snv" or "msc", or several. See `Member`.
    """
    metrics = [
        Custom(m) if callable(m) and not isinstance(m, type) else m for m in _several(semimetrics)
    ]
    source = as_source(covariate)
    options: list[Any] = [*map(_several, (scatter, smoothing, derivative, k, centred)), metrics]
    members = [
        Member(metric, size, order, centre, source, False, window, correction)
        for correction, window, order, size, centre, metric in product(*options)
    ]
    return Ensemble(members, None if grid is None else dict.fromkeys(names_in(source), grid))


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
