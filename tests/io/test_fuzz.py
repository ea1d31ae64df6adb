"""Fuzz tests of `read`.

A randomly damaged file must give a consistent result or a `ValueError`. A valid random table must
be read correctly, or else raise an error or a warning.
"""

import random
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.io.test_exports import EXPORTS, FILES
from tests.io.test_jcamp import JCAMP
from tests.io.test_long import LONG
from tests.io.test_tagged import ARFF, RELATIONAL, TIMESTAMPED, TS
from tests.io.test_wide import CLEAN, GERMAN

SAMPLES = [CLEAN, GERMAN, LONG, TS, TIMESTAMPED, ARFF, RELATIONAL, "1\t.5\t.2\t.7\n2\t.1\t.9\t.3\n"]
SAMPLES += [*EXPORTS.values(), *JCAMP.values()]
SAMPLES += [p.read_text("cp1252") for p in sorted(FILES.glob("*.*")) if p.suffix != ".xlsx"]
PIECES = [*",;:\t \n\"'()?#%@{}\\.-e01\0²٣−", "", "\n\n", "1e999", "9" * 400, "NaN", "2020-01-01"]
OPTIONS = [
    *[{}] * 8,
    *({"label": label} for label in (0, -1, False, "kind")),
    *({"header": header} for header in (True, False)),
    *({"curve": curve} for curve in (slice(1, None), [1, 2])),
    *({"decimal": decimal} for decimal in ".,"),
    {"long": (0, 1, 2)},
    {"long": (0, None, 2)},
    {"skip": 2},
    *({"window": window} for window in (2, (3, 1))),
    *({"channel": channel} for channel in (0, 1)),
    {"day_first": True},
    *({"layout": layout} for layout in ("rows", "columns", "columns", "channels")),
    *({"grid": grid} for grid in (0, 1, False)),
    {"labels_from": "name"},
]


def damaged(rng):
    text = rng.choice(SAMPLES)
    for _ in range(rng.randint(1, 5)):
        start = rng.randrange(len(text) + 1)
        piece = rng.choice([*PIECES, text[rng.randrange(len(text) + 1) :][:20]])
        text = text[:start] + piece + text[start + rng.choice([0, 0, 1, 1, 3, 15, 200]) :]
    return text


def check_damaged(load, seed):
    """Read a randomly damaged file. Return the printed result, or None if it was refused."""
    rng = random.Random(seed)
    try:
        data = load(damaged(rng), rng.choice(["a.csv", "a.tsv"]), **rng.choice(OPTIONS))
    except ValueError as error:
        message = str(error)
    else:
        grids = data.grid if isinstance(data.x, list) else [data.grid] * len(data.x)
        for curve, grid in zip(data.x, grids, strict=True):
            assert curve.shape[-1] == len(set(grid)) > 0
            assert np.isfinite(grid).all()
            assert not np.isinf(curve).any()
        assert all(len(c) == len(data.x) for c in [*data.columns.values(), data.y] if c is not None)
        return str(data)
    assert message.endswith((".", "?")), message  # Other libraries' messages rarely end so.
    return None


def check_table(load, seed):
    """Write a random table with a random separator and decimal mark, and check what is read.

    Returns whether the table was read without an error or a warning.
    """
    rng, values = random.Random(seed), np.random.default_rng(seed)
    n, length = rng.randint(4, 9), rng.randint(3, 12)
    x = values.normal(size=(n, length))
    x = rng.choice([x, np.sort(x), np.abs(x) * 1000]).round(rng.choice([2, 3, 6]))
    classes = rng.choice([[0, 1], [1, 2], ["u", "V"]])
    y = [classes[i % 2] for i in range(n)]
    grid = rng.choice([np.arange(length), 4000 - 2.5 * np.arange(length), np.arange(length) ** 2])
    prefix, named = rng.choice(["", "", "X", "t_"]), rng.random() < 0.7
    columns = [[f"{prefix}{t}", *column] for t, column in zip(grid, x.T, strict=True)]
    columns.insert(rng.choice([0, length]), [rng.choice(["label", "variety"]), *y])
    if rng.random() < 0.5:
        ids = rng.choice([range(n), [f"s{i}" for i in range(n)]])
        columns.insert(0, [rng.choice(["id", "", "bottle"]), *ids])
    separator, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,"])
    lines = [separator.join(map(str, row)).replace(".", mark) for row in zip(*columns, strict=True)]
    text = rng.choice(["", "My data\n\n"]) + "\n".join(lines if named else lines[1:])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            data = load(text, "a.tsv" if separator == "\t" else "a.csv")
    except (ValueError, UserWarning):
        return False
    assert_array_equal(data.x, x, err_msg=text)
    assert_array_equal(data.y, y, err_msg=text)
    assert_array_equal(data.grid, grid if named else np.arange(1, length + 1), err_msg=text)
    return True


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_files(load):
    assert sum(bool(check_damaged(load, seed)) for seed in range(1500)) > 100


def test_random_tables(load):
    assert sum(check_table(load, seed) for seed in range(300)) > 200
