"""A numeric response, in the form in which it passes through the same steps as class labels.

A class label is a row of indicators that sums to 1. A number is written as such a row too: as a
mixture of the highest and the lowest response. The mean of these rows over a case's neighbours is
then their mean response, so votes are counted in the same way for classes and for quantities.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._inputs.labels import Classes, as_labels
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace

HALVES = Classes.of(np.array(["high", "low"]))
"""The names of the cases above and below the median response. These two halves take the place of
classes wherever cases are only stratified or compared, as in folds and in plots.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Response:
    """The numeric response of each case, with the range by which it is scaled."""

    values: Float[AnyArray, " n"]
    lowest: Float[AnyArray, ""]
    range: Float[AnyArray, ""]

    @classmethod
    def of(cls, values: Float[AnyArray, " n"], present: Bool[AnyArray, " n"]) -> "Response":
        """Return the response `values`, scaled by the range of those that are `present`."""
        xp = namespace(values, present)
        lowest = xp.min(values, where=present, initial=np.inf)
        return cls(values, lowest, xp.max(values, where=present, initial=-np.inf) - lowest)

    @property
    def fractions(self) -> Float[AnyArray, " n"]:
        """How far each response lies on the way from the lowest (0) to the highest (1)."""
        return (self.values - self.lowest) / self.range

    @property
    def scaled(self) -> Float[AnyArray, " n"]:
        """The responses on the solver's scale, from −1 for the lowest to 1 for the highest."""
        return 2 * self.fractions - 1

    def in_units(self, mixtures: Float[AnyArray, "... 2"]) -> Float[AnyArray, "..."]:
        """Convert mixtures of the highest and the lowest response back to the user's units."""
        # With the cases first, this also broadcasts over the models that `vmap` has stacked.
        fractions = mixtures[..., 0].T
        lowest, size = (
            namespace(self).broadcast_to(a.T, fractions.shape) for a in (self.lowest, self.range)
        )
        return (lowest + size * fractions).T

    def halves(self, present: Bool[AnyArray, " n"]) -> Int[AnyArray, " n"]:
        """Return 0 for each case above the median of those that are `present`, and otherwise 1.

        If the median is also the maximum, the cases at the median count as the upper half.
        """
        xp = namespace(self.values, present)
        ordered = xp.sort(xp.where(present, self.values, np.inf))
        median, highest = ordered[(present.sum() - 1) // 2], ordered[present.sum() - 1]
        return ((self.values <= median) & (self.values < highest)).astype(np.int32)


def read_quantities(y: Any, n: int) -> Float[AnyArray, " n"]:
    """Check that `y` holds a finite number for each of `n` cases, and return it as floats."""
    if is_traced(y):
        y = namespace(y).asarray(y)
        as_labels(np.zeros(y.shape), "y", n)
        return y.ravel().astype(namespace(y).result_type(y, np.float32))
    labels = as_labels(y, "y", n)
    if labels.dtype.kind in "mM":
        raise ValueError(
            "y must hold numbers, but has dates or durations; convert them to a unit, such "
            'as y / np.timedelta64(1, "D") for days'
        )
    values = as_numbers(labels)
    if not np.isfinite(values).all():
        case = int(np.isfinite(values).argmin())
        raise ValueError(
            f"y must hold numbers, but has {labels.tolist()[case]!r} at case {case}; correct it or "
            "leave that case out, or use fk.fit if y holds class labels"
        )
    return values


def as_numbers(labels: np.ndarray) -> Float[np.ndarray, " n"]:
    """Convert labels to floats, with NaN for those that are not numbers.

    `io.read` keeps labels as they are spelled in the file, so text such as "12.5" counts as a
    number. So does "12,5", unless every comma could also separate thousands.
    """
    if labels.dtype.kind in "biuf":
        return labels.astype(np.float64)
    texts = [str(label).strip() for label in labels]
    if any(re.fullmatch(r"-?(\d+,(\d{1,2}|\d{4,})|0,\d+)", text) for text in texts):
        texts = [text.replace(",", ".") for text in texts]
    values = np.full(len(texts), np.nan)
    for case, text in enumerate(texts):
        if "_" not in text:  # Python would read "1_2" as 12.
            with suppress(ValueError):
                values[case] = float(text)
    return values


def looks_measured(distinct: np.ndarray, n: int) -> bool:
    """Return whether the `distinct` labels of `n` cases look like measurements.

    They do if there are ten or more numbers, and they have fractions or are mostly used only once
    or twice. Consecutive integers are taken for the codes of classes.
    """
    values = np.sort(as_numbers(distinct))
    if len(values) < 10 or not np.isfinite(values).all() or (np.diff(values) == 1).all():
        return False
    return bool((values % 1).any()) or n < 3 * len(values)
