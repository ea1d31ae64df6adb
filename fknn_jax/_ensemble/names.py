"""The names of covariates, alone and together."""

from collections.abc import Iterable, Sequence
from typing import Any

from fknn_jax._runtime.checks import count

Name = int | str
"""A covariate: the index of a channel, or a key of a dict."""
Source = Name | tuple[Name, ...]
"""What a member looks at: one covariate, or several together."""

MOST_LISTED = 6


def as_name(name: Any) -> Name:
    return str(name) if isinstance(name, str) else count(name, "covariate", least=0)


def as_source(source: Any) -> Source:
    """A sequence of one name is that name."""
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
    return source if isinstance(source, tuple) else (source,)


def covariate_label(source: Source) -> str:
    """Such as "ax", "channel 2", "ax, ay and az" or "channels 0, 1, 2, 3, 4 and 7 more"."""
    names = names_in(source)
    kind = "" if isinstance(names[0], str) else "channels " if len(names) > 1 else "channel "
    return kind + _listed(list(map(str, names)))


def _listed(words: Sequence[str]) -> str:
    if len(words) > MOST_LISTED:
        words = [*words[: MOST_LISTED - 1], f"{len(words) - MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
