"""Checking and printing the names of covariates, which are channel indices or dict keys."""

from collections.abc import Iterable, Sequence
from typing import Any

from fknn_jax._runtime.checks import read_count

Name = int | str
"""The name of a covariate: the index of a channel in an array, or a key of a dict."""
Source = Name | tuple[Name, ...]
"""The input of an ensemble member: the name of one covariate, or a tuple of names used jointly."""

MOST_LISTED = 6
"""The largest number of covariate names that a printed list shows in full.

A longer list is cut short, as in "a, b, c, d, e and 7 more".
"""


def as_name(name: Any) -> Name:
    """Check a covariate's name, and return it as a plain string or a nonnegative integer."""
    return str(name) if isinstance(name, str) else read_count(name, "covariate", least=0)


def as_source(source: Any) -> Source:
    """Check which covariates an ensemble member is to compare; return one name or a tuple of them.

    A name is a channel index or a dict key. A sequence with a single name becomes that name.
    """
    if (
        isinstance(source, str)
        or not isinstance(source, Iterable)
        or getattr(source, "ndim", 1) == 0
    ):
        return as_name(source)
    names = tuple(map(as_name, source))
    if not names or len(set(names)) < len(names):
        raise ValueError(f"covariate must name each of its channels once, not {names}")
    return names if len(names) > 1 else names[0]


def names_in(source: Source) -> tuple[Name, ...]:
    """Return one covariate name, or a tuple of several, as a tuple."""
    return source if isinstance(source, tuple) else (source,)


def covariate_label(source: Source) -> str:
    """Return a printable label for one or several covariates.

    Examples are "ax", "channel 2", "ax, ay and az" and "channels 0, 1, 2, 3, 4 and 7 more".
    """
    names = names_in(source)
    listed = _listed(list(map(str, names)))
    if isinstance(names[0], str):
        return listed
    return f"channels {listed}" if len(names) > 1 else f"channel {listed}"


def _listed(words: Sequence[str]) -> str:
    """Join words as in "a, b and c", and replace the end of a long list by a count."""
    if len(words) > MOST_LISTED:
        words = [*words[: MOST_LISTED - 1], f"{len(words) - MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
