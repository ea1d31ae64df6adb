"""Checking and encoding class labels, class weights and group labels."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.checks import (
    is_missing,
    read_codes,
    read_count,
    read_weights,
    unmasked,
    warn,
)
from fknn_jax._runtime.segments import segments_of

_MISSING_MARK = re.compile(r"\??|NA|N/A|n/a|nan|NaN|NaT|<NA>|null|NULL|#(N/A|NV|[A-Z/0]+[!?])")
"""The pattern of the text that files and spreadsheets have in the place of a missing value."""


@dataclass(frozen=True)
class Classes:
    """The class labels and their NumPy dtype in hashable form, for use as static data in a
    pytree.
    """

    values: tuple[Any, ...]
    dtype: str

    @classmethod
    def of(cls, labels: np.ndarray) -> "Classes":
        return cls(tuple(labels.tolist()), labels.dtype.str)

    def array(self) -> np.ndarray:
        return np.fromiter(self.values, self.dtype, len(self.values))


def as_labels(labels: Any, name: str, n: int | None = None) -> np.ndarray:
    """Return `labels` as a one-dimensional array, after checking that none is missing.

    If `n` is given, there must be that many. `name` is what error messages call the argument.
    """
    if (
        labels is None
        or isinstance(labels, str)
        or not (hasattr(labels, "__len__") or hasattr(labels, "__array__"))
    ):
        raise TypeError(f"{name} must be a sequence with one entry per case, not {labels!r}")
    mixed = isinstance(labels, list | tuple) and (
        any(isinstance(v, tuple) for v in labels) or len({isinstance(v, str) for v in labels}) > 1
    )
    array = np.fromiter(labels, object, len(labels)) if mixed else np.asarray(unmasked(labels))
    if array.dtype.kind == "T":
        array = array.astype(object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have shape (n,), not {array.shape}")
    if n is not None and len(array) != n:
        raise ValueError(f"{name} has length {len(array)}, but there are {n} cases")
    missing = is_missing(array) | (np.isinf(array) if array.dtype.kind == "f" else False)
    if missing.any():
        raise ValueError(
            f"{name} has a missing or non-finite value, first at case {missing.argmax()}"
        )
    return array


def encode(labels: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " n"]]:
    """Return the sorted distinct labels, and for each case the index of its label among them."""
    try:
        return np.unique(labels, return_inverse=True)
    except TypeError:  # Labels that have no order, such as enums or a mix of types.
        distinct = sorted(set(labels), key=lambda v: (type(v).__name__, str(v)))
        classes = np.fromiter(distinct, object, len(distinct))
        return classes, codes_in(labels, classes)


def warn_of_missing_marks(distinct: Any, name: str) -> None:
    """Warn if one of the `distinct` labels is text that stands for a missing value, such as "" or
    "#N/A". Among codes of two capitals, "NA" is taken to be a code like the others.
    """
    texts = [str(label) for label in distinct if isinstance(label, str)]
    are_codes = all(re.fullmatch("[A-Z]{2}", text) for text in texts) and len(texts) > 1
    marks = [text for text in texts if _MISSING_MARK.fullmatch(text.strip())]
    if marks and not are_codes:
        warn(
            f"{name} has the value {marks[0]!r}, which usually marks a missing entry. The cases "
            "that have it are treated as belonging together; fill it in or leave them out"
        )


def check_spelling(distinct: Any, name: str) -> None:
    """Warn if two of the `distinct` labels differ only in letter case or spacing, since they are
    then probably one label typed in two ways, or if one of them marks a missing value.
    """
    warn_of_missing_marks(distinct, name)
    seen: dict[str, str] = {}
    for label in (str(label) for label in distinct if isinstance(label, str)):
        normalised = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        if seen.setdefault(normalised, label) != label:
            warn(
                f"{name} has both {seen[normalised]!r} and {label!r}, which differ only in case or "
                "spacing, but are treated as different values"
            )
            return


def codes_in(labels: np.ndarray, classes: np.ndarray) -> Int[np.ndarray, " n"]:
    """Return the index in `classes` of each label. An unknown label is an error."""
    index = {label: code for code, label in enumerate(classes.tolist())}
    try:
        return np.array([index[label] for label in labels.tolist()], dtype=int)
    except KeyError as error:
        raise ValueError(f"the label {error} is not among the classes {list(index)}") from None


def read_classes(
    y: Any, n: int, ordinal: Any = False, n_classes: int | None = None
) -> tuple[np.ndarray, Int[AnyArray, " n"]]:
    """Check the labels `y`, and return the distinct classes and each case's index into them.

    The classes are sorted or, for an ordinal model, run from lowest to highest. With `n_classes`,
    the labels must already be the codes 0 … G−1, and they may be traced.
    """
    if n_classes is None:
        classes, codes = _classes_in(y, n)
    else:
        classes = np.arange(read_count(n_classes, "n_classes", 2))
        codes = read_codes(y if is_traced(y) else as_labels(y, "y", n), n, n_classes)
    if not isinstance(ordinal, bool | np.bool_):
        order = as_labels(ordinal, "ordinal")
    elif ordinal and getattr(getattr(y, "dtype", None), "ordered", False):
        order = np.asarray(y.dtype.categories)
    elif ordinal and classes.dtype.kind in "OUS":
        raise ValueError("text labels have no natural order; pass ordinal=[lowest, ..., highest]")
    else:
        return classes, codes
    by_rank = np.argsort(codes_in(classes, order))
    xp, known = namespace(codes), (codes >= 0) & (codes < len(classes))
    return classes[by_rank], xp.where(known, xp.asarray(np.argsort(by_rank))[codes], -1)


def _classes_in(y: Any, n: int) -> tuple[np.ndarray, Int[np.ndarray, " n"]]:
    if is_traced(y):
        raise TypeError(
            "y is traced, so its classes are unknown; close over it, or give fk.fit the codes "
            "0 … G−1 and n_classes=G"
        )
    classes, codes = encode(as_labels(y, "y", n))
    check_spelling(classes, "y")
    if len(classes) < 2:
        raise ValueError(f"y has a single class, {classes.tolist()[0]!r}; at least two are needed")
    if len(classes) == n:
        raise ValueError(
            f"each of the {n} cases has a different label, so none has a neighbour of its class; "
            "y must hold class labels, and a measured quantity is for fk.regress"
        )
    return classes, codes


def read_class_weights(
    class_weight: Any, classes: np.ndarray, totals: Float[AnyArray, " G"]
) -> Float[AnyArray, " G"]:
    """Check the `class_weight` argument of `fit`, and return the weight factor for each class.

    `totals` is the sum of the case weights in each class, which "balanced" needs.
    """
    if isinstance(class_weight, str) and class_weight == "balanced":
        return balancing(totals)
    if not isinstance(class_weight, Mapping | None):
        raise ValueError(
            f'class_weight must be "balanced" or a dict by label, not {class_weight!r}'
        )
    given, factors = class_weight or {}, np.ones(len(classes))
    if is_traced(list(given.values())):
        raise TypeError("class_weight cannot be traced; pass weights=factors[codes] instead")
    if given and all(label in given for label in classes.tolist()):
        # Every class has a factor, so any further key is not a misspelt class and can be ignored.
        given = {label: given[label] for label in classes.tolist()}
    factors[codes_in(np.fromiter(given, object, len(given)), classes)] = list(given.values())
    return read_weights(factors, len(classes), "class_weight")


def balancing(totals: Float[AnyArray, " G"]) -> Float[AnyArray, " G"]:
    """Return the factor for each class that makes the classes' total weights equal while keeping
    their sum. A class whose total is 0 gets the factor 0.
    """
    return totals.sum() / (totals > 0).sum() / namespace(totals).where(totals > 0, totals, np.inf)


def read_groups(groups: Any, n: int) -> Int[AnyArray, " n"] | None:
    """Check the group label of each case, and return the groups numbered from 0 in sorted order.

    It returns None if `groups` is None. Traced group labels must be integers.
    """
    if groups is None:
        return None
    if is_traced(groups):
        groups = namespace(groups).asarray(groups)
        if groups.shape != (n,):
            raise ValueError(f"groups must have shape ({n},), not {groups.shape}")
        if groups.dtype.kind not in "iu":
            raise TypeError(f"traced groups must be integers, not {groups.dtype}; convert them")
        return segments_of(groups)[0]
    distinct, codes = encode(as_labels(groups, "groups", n))
    check_spelling(distinct, "groups")
    return codes
