"""The checks that the files of one data set agree in their units, channels, labels and grids."""

import re

import numpy as np

from fknn_jax._inputs.axis import known_unit
from fknn_jax._inputs.missing_codes import MISSING_CODES
from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, abbreviated, grids_of, has_positions, units_of
from fknn_jax.io._layout.names import key

_QUANTITIES = {
    "absorbance": r"\babs(orb\w+|orption)?\b|\bextin\w+|^od\b",
    "transmittance": r"% ?t\b|^t ?[(\[]?%|transmi",
    "reflectance": r"% ?r\b|^r ?[(\[]?%|refle[ckx]t|^refl\b",
    "Kubelka-Munk units": r"kubelka|^k-?m$",
    "counts": r"^(counts|cps)\b",
}
"""For each quantity that a spectrometer may export, the pattern of its names in lower case."""
_UNIT = re.compile(r"(%|[pnµumck]?(V|A|AU|g|N|Pa|W|T|m|bar)|psi|lbf?|deg|rad|°[CF]?|K)(/\S+)?")
MAX_SCALE_GAP = 30
"""The largest factor by which the files may fall into two sets of sizes without a warning.

Samples seldom differ so much with none in between, but percentages and fractions differ more.
"""


def check_agreement(parts: dict[str, Dataset]) -> None:
    """Check that the data sets of several files, given by file name, can be joined.

    It is an error if they differ in their channels, in having labels or positions, or in the units
    that their format declares. Units that only a header or the size of the numbers suggests give a
    warning.
    """
    for trait, examples in _differences({n: _traits(data) for n, data in parts.items()}):
        advice = " Pass label=False, or name the label column with label=."
        raise ValueError(
            f"The files differ in their {trait}: {examples}.{advice if trait == 'labels' else ''}"
        )
    doubts = _differences({name: _written_units(data) for name, data in parts.items()})
    for trait, examples in (doubts or _gaps_in_size(parts))[:1]:
        warn(
            f"The files differ in their {trait}: {examples}. A model would tell them apart by "
            "that. Convert them to one unit, or read each kind by itself with a pattern or a list."
        )


def _differences(traits: dict[str, dict[str, str]]) -> list[tuple[str, str]]:
    """Return each trait in which the files differ, with a text that names a file for each value."""
    seen: dict[str, dict[str, str]] = {}
    for name, traits_of_file in traits.items():
        for trait, value in traits_of_file.items():
            seen.setdefault(trait, {}).setdefault(value, name)
    return [
        (trait, abbreviated([f"{value} in {name}" for value, name in values.items()]))
        for trait, values in seen.items()
        if len(values) > 1
    ]


def _traits(data: Dataset) -> dict[str, str]:
    """Return the properties of a file's data set that must be the same in all files."""
    declared = [name for name in ("x unit", "y unit") if name in data.columns]
    return {name: str(data.columns[name][0]).upper() for name in declared} | {
        "channels": str(sorted(data.channels or ()) or len(np.atleast_2d(data.x[0]))),
        "labels": "none" if data.y is None else "present",
        "positions": "present" if has_positions(data) else "none",
    }


def _written_units(data: Dataset) -> dict[str, str]:
    """Return the units and the measured quantity that can be recognised in a file's header."""
    found = {}
    for part, text in units_of(data).items():
        name, _, unit = re.sub(r"\[| / |_(?=[^_(\[]*$)", "(", text.rstrip(")]")).rpartition("(")
        if part == "positions":
            found["unit of position"] = known_unit(unit) or ""
        elif _UNIT.fullmatch(unit):
            found[f"unit of {(key(name) or part) if part == 'values' else part}"] = unit
        for quantity, pattern in _QUANTITIES.items():
            if part == "values" and re.search(pattern, text.casefold()):
                found["quantity"] = quantity
    return {trait: value for trait, value in found.items() if value}


def _gaps_in_size(parts: dict[str, Dataset]) -> list[tuple[str, str]]:
    """Return the traits, of the size of the values and the spacing of the points, by which the
    files fall into two sets that lie far apart. Each comes with a text that names two files.
    """
    sizes = {
        "size of values": [_size(data.x[0]) for data in parts.values()],
        "spacing of points": [np.ptp(g := grids_of(d)[0]) / len(g) for d in parts.values()],
    }
    found, names = [], list(parts)
    for trait, values in sizes.items():
        order = [i for i in np.argsort(values) if values[i] > 0]
        logs = np.log([values[i] for i in order])
        gaps = np.diff(logs)
        if len(gaps) > 1 and gaps.max() > max(np.log(MAX_SCALE_GAP), np.ptp(logs) / 2):
            pair = order[gaps.argmax() :][:2]
            found.append((trait, ", ".join(f"{values[i]:.3g} in {names[i]}" for i in pair)))
    return found


def _size(x: np.ndarray) -> float:
    """Return the largest absolute value of a curve, apart from codes for missing values."""
    size = np.nan_to_num(np.abs(x)).max()
    if size in np.abs(MISSING_CODES):
        size = np.nan_to_num(np.abs(x[~np.isin(x, MISSING_CODES)])).max(initial=0)
    return size
