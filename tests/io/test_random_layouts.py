"""Random data sets, written in every layout, are read back unchanged, refused or warned of."""

import random
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fknn_jax.io import read

AXES = ["Wavelength (nm)", "time", "Verschiebung", "波数", "2theta", "E / V", ""]
DIALECTS = [",.", ";,", "\t.", "\t,", ";."]
SETTINGS = [["Instrument", "FT 4100"], ["Scans", 32], ["Gain", 1.5], ["# dark corrected"], []]


@dataclass
class Sample:
    rng: random.Random
    x: np.ndarray
    y: list
    grid: np.ndarray
    ids: list

    @property
    def axis(self):
        return self.rng.choice(AXES)

    def settings_lines(self):
        return self.rng.sample(SETTINGS, self.rng.randint(0, 5)) + [[]] * self.rng.randint(0, 1)

    def points(self):
        return [[t, *values] for t, values in zip(self.grid, self.x.T, strict=True)]

    def cases(self, *columns):
        return [[*cells, *curve] for *cells, curve in zip(*columns, self.x, strict=True)]


def draw(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    n, length = rng.randint(4, 14), rng.randint(5, 40)
    t = np.arange(length)
    noise, size = numbers.normal(size=(n, length)), numbers.uniform(0.5, 2, (n, 1))
    peak = size * np.exp(-(((t / length - 0.5) / 0.2) ** 2)) + 0.01 * noise
    growth = size / (1 + np.exp(4 - 8 * t / length))
    x = rng.choice([noise, peak, growth, noise.cumsum(1), np.round(3000 * peak + 500)]).round(4)
    grid = rng.choice([400.5 + 2 * t, 4000 - 1.93 * t, 350 + t, 10 * t, t / 4, 1e7 / (900 + 3 * t)])
    classes = rng.choice([["oak", "elm"], [0, 1]])
    ids = rng.choice([[f"S{i + 1}" for i in range(n)], [f"{chr(97 + i)}-leaf" for i in range(n)]])
    return Sample(rng, x, [classes[2 * i // n] for i in range(n)], grid.round(2), ids)


# Each function below writes a `Sample` in one layout. It returns the rows of each file by its name,
# and whether the files hold the labels.
def rows(s):
    return {"a.csv": [*s.settings_lines(), ["id", "label", *s.grid], *s.cases(s.ids, s.y)]}, True


def rows_after_a_rising_column(s):
    n = len(s.x)
    name, first = s.rng.choice(
        [("", range(n)), ("bottle", range(101, 101 + n)), ("dose", np.arange(n) / 2)]
    )
    prefix = s.rng.choice(["", "X"])
    return {"a.csv": [[name, *(f"{prefix}{t}" for t in s.grid)], *s.cases(first)]}, False


def grid_in_second_row(s):
    names = [f"V{j + 1}" for j in range(len(s.grid))]
    second = [s.axis, "", *s.grid]
    return {"a.csv": [["id", "kind", *names], second, *s.cases(s.ids, s.y)]}, True


def orange(s):
    head = [["kind", *s.grid], ["d", *"c" * len(s.grid)], ["class"]]
    return {"a.tab": [*head, *s.cases(s.y)]}, True


def columns_after_pixel_numbers(s):
    numbers = (s.rng.choice([0, 1, 101]) + np.arange(len(s.grid)))[:: s.rng.choice([1, -1])]
    lines = ([number, *line] for number, line in zip(numbers, s.points(), strict=True))
    return {"a.csv": [[s.rng.choice(["", "n", "Pixel"]), s.axis, *s.ids], *lines]}, False


def columns(s):
    return {"a.csv": [*s.settings_lines(), [s.axis, *s.ids], *s.points()]}, False


def columns_with_classes(s):
    head = [[s.axis, *s.ids], ["class", *s.y]] if s.rng.random() < 0.5 else [[s.axis, *s.y]]
    return {"a.csv": [*head, *s.points()]}, True


def columns_without_header(s):
    return {s.rng.choice(["a.csv", "a.txt"]): [*s.settings_lines(), *s.points()]}, False


def columns_from_pandas(s):
    body = [[i, *row] for i, row in enumerate(s.points())]
    return {"a.csv": [["", s.axis or "w", *range(len(s.x))], *body]}, False


def pairs_of_columns(s):
    head = [[cell for name in s.ids for cell in (name, "")], [s.axis or "w", "Abs"] * len(s.x)]
    body = [[cell for value in values for cell in (t, value)] for t, *values in s.points()]
    return {"a.csv": [*head, *body, [], ["Scan rate", 600]]}, False


def long(s):
    body = [
        [name, kind, t, value]
        for name, kind, curve in zip(s.ids, s.y, s.x, strict=True)
        for t, value in zip(s.grid, curve, strict=True)
    ]
    return {"a.csv": [["leaf", "kind", s.axis, "signal"], *body]}, True


def map_of_points(s):
    body = [
        [i // 2, i % 2 * 2.5, t, value]
        for i, curve in enumerate(s.x)
        for t, value in zip(s.grid, curve, strict=True)
    ]
    return {"a.txt": [["X", "Y", "Wave", "Intensity"]] * s.rng.randint(0, 1) + body}, False


def folder(s):
    head = s.settings_lines() + [[s.axis, "Intensity"]] * s.rng.randint(0, 1)
    foot = [[], ["End of data"], ["Lamp", 2]] * s.rng.randint(0, 1)
    files = {
        f"{i}.txt": [*head, *zip(s.grid, curve, strict=True), *foot] for i, curve in enumerate(s.x)
    }
    return files | {"key.csv": [["file", "kind"], *[*zip(files, s.y, strict=True)][::-1]]}, True


def separate(s):
    grid = s.rng.choice([[s.grid], [[t] for t in s.grid]])
    return {"x.csv": s.cases(), "y.csv": [["kind"], *zip(s.y)], "t.csv": grid}, True


LAYOUTS = [
    *(rows, rows_after_a_rising_column, grid_in_second_row, orange, long, map_of_points),
    *(columns, columns_with_classes, columns_without_header, columns_from_pandas),
    *(columns_after_pixel_numbers, pairs_of_columns, folder, separate),
]


def round_trip(layout, seed, where):
    """Write a random data set in this layout, read it back, and check that it is unchanged.

    Returns False, without checking, if reading gave an error or a warning.
    """
    sample = draw(seed)
    files, labelled = layout(sample)
    separator, mark = sample.rng.choice(DIALECTS)
    where.mkdir()
    for name, table in files.items():
        lines = (separator.join(str(cell) for cell in row) for row in table)
        text = "\n".join(lines).replace(".", mark).replace(f"{mark}txt", ".txt")
        (where / name).write_text(text, "utf-8")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            data = read(where if len(files) > 1 else where / name)
    except (ValueError, UserWarning):
        return False
    order = np.argsort(sample.grid) if layout in (long, map_of_points) else slice(None)
    assert_allclose(data.x, sample.x[:, order], err_msg=f"seed {seed}", strict=True)
    assert_allclose(data.grid, sample.grid[order], err_msg=f"seed {seed}")
    assert (None if data.y is None else data.y.tolist()) == (sample.y if labelled else None), seed
    return True


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_curves_or_a_refusal(layout, tmp_path):
    assert sum(round_trip(layout, seed, tmp_path / str(seed)) for seed in range(40)) >= 20
