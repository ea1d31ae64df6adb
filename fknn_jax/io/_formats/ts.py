"""The parser for `.ts`, the time-series text format of the libraries aeon and sktime."""

import re

import numpy as np
from jaxtyping import Float

from fknn_jax.io._axis import column_label
from fknn_jax.io._dataset import Dataset, assemble, parse_case, with_grid_label, with_notes
from fknn_jax.io._options import Options
from fknn_jax.io._positions import to_positions
from fknn_jax.io._values import quoted, to_floats, to_labels

_POINT = re.compile(r"\(([^(),]*),([^(),]*)\)")
_COLON_OUTSIDE_BRACKETS = re.compile(r":(?![^()]*\))")

Tags = dict[str, list[str]]
"""The header of a `.ts` file: for each `@tag`, by its lower-case name, the words after it."""


def read_ts(text: list[str], labelled: bool) -> Dataset:
    """Read the lines of a `.ts` file into a `Dataset`.

    Each data line holds one case: its channels separated by colons, and then any label. If
    `labelled` is False, class labels go to the column "label" and not to `y`.
    """
    tags, cases = _split(text)
    has_times = _flag(tags, "timestamps")
    has_classes = _flag(tags, "classlabel")
    has_target = _flag(tags, "targetlabel")
    n_channels = 1 if _flag(tags, "univariate") else _count(tags, "dimensions")
    length = _count(tags, "serieslength") if _flag(tags, "equallength") else None

    curves, grids, labels = [], [], []
    for line, case in cases.items():
        fields = _COLON_OUTSIDE_BRACKETS.split(case) if has_times else case.split(":")
        if has_classes or has_target:
            labels.append(fields.pop().strip())
            if not fields or "," in labels[-1]:
                raise ValueError(f"line {line} does not end in ':' and a label. Is it cut off?")
        elif len(fields) > 1 and "," in fields[0] and "," not in fields[-1]:
            raise ValueError(f"line {line} seems to end in a label. Declare '@classLabel true'.")
        n_channels = n_channels or len(fields)
        if len(fields) != n_channels:
            raise ValueError(
                f"line {line} has {len(fields)} channels, but the tags or the first case give "
                f"{n_channels}. Check its colons."
            )
        curve, grid = (
            _parse_timestamped_case(fields, line) if has_times else parse_case(fields, line)
        )
        if length and not has_times and len(grid) != length:
            raise ValueError(
                f"line {line} has {len(grid)} points, but @seriesLength is {length}. Correct the "
                "line, or declare '@equalLength false'."
            )
        curves.append(curve)
        grids.append(grid)

    y, columns = None, {}
    if has_classes and labelled:
        declared = tags["classlabel"][1:] if _spaceless(labels) else []
        y = to_labels(labels, list(cases), declared)
    elif has_classes:
        columns["label"] = np.array(labels)
    elif has_target:
        columns["target"] = to_floats(labels, list(cases), None)
    data = assemble(curves, grids, y, columns)
    if has_times:
        first_time = _POINT.findall(next(iter(cases.values())))[0][0]
        data = with_grid_label(data, column_label(["time"], first_time.strip()))
    return with_notes(
        data,
        x="one case per line of a .ts file",
        y=y is not None and "the end of each line",
        grid=has_times and "the timestamps",
    )


def _spaceless(labels: list[str]) -> bool:
    """Return whether none of the class labels in a `.ts` time-series file contains a space.

    The header tag `@classLabel` separates the class names by spaces, so only then can it list them.
    """
    return not any(" " in label for label in labels)


def _split(text: list[str]) -> tuple[Tags, dict[int, str]]:
    """Split a `.ts` file into its header tags and its data lines, the latter by line number."""
    tags: Tags = {}
    cases = {}
    for number, line in enumerate(map(str.strip, text), 1):
        if not line or line[0] in "#%":
            continue
        if "data" in tags:
            cases[number] = line
        elif line.startswith("@"):
            tag, *words = line.split()
            tags[tag[1:].lower()] = words
        else:
            raise ValueError(
                f"line {number}: {quoted(line)} comes before @data but is not a tag. Start a "
                "comment with #."
            )
    if not cases:
        raise ValueError("there are no cases after @data.")
    return tags, cases


def _flag(tags: Tags, tag: str) -> bool:
    """Return the value of a true-or-false tag in a `.ts` header, or False if it is absent."""
    word = "".join(tags.get(tag, ["false"])[:1]).lower()
    if word not in ("true", "false"):
        raise ValueError(f"@{tag} must be followed by true or false, not {quoted(word)}.")
    return word == "true"


def _count(tags: Tags, tag: str) -> int | None:
    """Return the integer after a tag in a `.ts` header, or None if the tag is absent."""
    if tag not in tags:
        return None
    word = "".join(tags[tag][:1])
    if not re.fullmatch(r"[0-9]{1,12}", word):
        raise ValueError(f"@{tag} must be followed by a count, not {quoted(word)}.")
    return int(word)


def _parse_timestamped_case(
    channels: list[str], line: int
) -> tuple[Float[np.ndarray, "channels T"], Float[np.ndarray, " T"]]:
    """Parse one case of a `.ts` file whose channels are written as `(time,value)` pairs.

    Returns the values and the grid, which is the sorted union of all channels' times. A channel is
    NaN at the times that it lacks.
    """
    points = [
        (c, time.strip(), value)
        for c, channel in enumerate(channels)
        for time, value in _POINT.findall(channel)
    ]
    if not points or any(_POINT.sub("", channel).strip(", \t?") for channel in channels):
        raise ValueError(f"line {line}: with '@timeStamps true', write points as (time,value).")
    rows, times, values = zip(*points, strict=True)
    lines = [line] * len(points)
    grid, slots = np.unique(to_positions(times, lines, Options(decimal=".")), return_inverse=True)
    if len(set(zip(rows, slots, strict=True))) < len(points):
        raise ValueError(f"line {line}: a channel has the same time twice. Delete one point.")
    curve = np.full((len(channels), len(grid)), np.nan)
    curve[rows, slots] = to_floats(values, lines, ".")
    return curve, grid
