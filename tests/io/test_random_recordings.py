"""Random recordings, written in every layout, are read back unchanged, refused or warned of."""

import random
import warnings
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fknn_jax.io import read
from tests.io.test_random_layouts import DIALECTS, SETTINGS

NAMES = [
    ["ax", "ay", "az", "gx", "gy", "gz"],
    ["x", "y", "z", "w"],
    ["Acc X (m/s^2)", "Acc Y (m/s^2)", "Acc Z (m/s^2)"],
    [f"ch{c}" for c in range(8)],
    [f"s{c + 1}" for c in range(12)],
    ["thumb", "ring", "little", "wrist"],
    ["Fp1", "Fp2", "C3", "Cz", "C4", "O1"],
    ["Temp (°C)", "Pressure", "position", "frequency"],
]
START = datetime(2023, 1, 31, 23, 59, 57)


def dated(form):
    return lambda i, t: (START + timedelta(days=i, seconds=t)).strftime(form)


# Each entry has possible names of a time column, and a function that formats second t of trial i.
CLOCKS = [
    (["time", "t", "Time (s)", "Zeit", "seconds_elapsed", ""], lambda i, t: t),
    (["timestamp", "time", "epoch"], lambda i, t: 1_700_000_000 + 3600 * i + t),
    (["timestamp", "time_ms"], lambda i, t: round(1_700_000_000_000 + 90_000 * i + 1000 * t)),
    (["millis", "TimeStamp"], lambda i, t: round(51_234 + 70_001 * i + 1000 * t)),
    (["time", "datetime", "when"], dated("%Y-%m-%dT%H:%M:%S.%f+01:00")),
    (["Datum", "time"], dated("%d.%m.%Y %H:%M:%S,%f")),
    (["time"], dated("%Y/%m/%d %I:%M:%S.%f %p")),
    (["time"], dated("%d-%b-%Y %H:%M:%S.%f")),
    (["time", "Uhrzeit"], dated("%H:%M:%S.%f")),
]


@dataclass
class Trials:
    rng: random.Random
    x: list
    y: list
    seconds: list
    names: list
    time: str
    format_time: object

    def steps(self, i, *before):
        points = zip(self.seconds[i], self.x[i].T, strict=True)
        return [[*before, self.format_time(i, t), *values] for t, values in points]

    def head(self, *before):
        units = ["-"] * len(before) + ["s"] + [self.rng.choice(["g", "mV"]) for _ in self.names]
        return [[*before, self.time, *self.names], *[units] * self.rng.randint(0, 1)]

    @property
    def id(self):
        return self.rng.choice(["id", "trial", "series_id", "recording", "Subject"])


def draw(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    n, length, names = 2 * rng.randint(2, 4), rng.randint(16, 40), rng.choice(NAMES)
    names = names[: rng.randint(3, len(names))]
    lengths = rng.choice([[length] * n, numbers.integers(length, 2 * length, n)])
    kind, jitter = rng.randrange(4), rng.choice([0, 0.05])
    seconds = [(np.arange(T) / 4 + jitter * numbers.random(T)).round(3) for T in lengths]

    def curves(t):
        noise, c = numbers.normal(size=(len(names), len(t))), np.arange(len(names))[:, None]
        waves = np.sin(t + c) + 3 * c + 0.05 * noise
        return [noise, noise.cumsum(1), waves, np.round(20 * waves)][kind].round(4)

    classes, (titles, format_time) = rng.choice([["push", "wave"], [0, 1]]), rng.choice(CLOCKS)
    y = [classes[2 * i // n] for i in range(n)]
    return Trials(rng, [*map(curves, seconds)], y, seconds, names, rng.choice(titles), format_time)


def _named(label):
    return label if isinstance(label, str) else f"class{label}"


# Each function below writes `Trials` in one layout. It returns the rows of each file by its name,
# and the options that `read` needs.
def class_folders(s):
    head = s.rng.sample(SETTINGS, s.rng.randint(0, 4)) + s.head()
    foot = [[], ["End of data"]] * s.rng.randint(0, 1)
    return {f"{_named(y)}/t{i}.csv": [*head, *s.steps(i), *foot] for i, y in enumerate(s.y)}, {}


def label_in_the_name(s):
    head = s.head()
    files = {f"{_named(y)}_{i}.csv": [*head, *s.steps(i)] for i, y in enumerate(s.y)}
    return files, {"labels_from": "name"}


def label_in_the_file(s):
    head = s.head(s.rng.choice(["label", "activity"]))
    return {f"{i}.csv": [*head, *s.steps(i, y)] for i, y in enumerate(s.y)}, {}


def without_times(s):
    s.seconds = [np.arange(len(t)) for t in s.seconds]
    head = s.rng.choice([[s.names], [s.names], []])
    return {f"{_named(y)}/{i}.txt": [*head, *s.x[i].T] for i, y in enumerate(s.y)}, {}


def row_per_step(s):
    body = [row for i, y in enumerate(s.y) for row in s.steps(i, i + 1, y, 20.5 + i)]
    return {"a.csv": [*s.head(s.id, "label", "age"), *body]}, {}


def trials_within_subjects(s):
    rows = (row for i, y in enumerate(s.y) for row in s.steps(i, f"p{i // 2}", i % 2 + 1, y))
    body = [[number, *row] for number, row in enumerate(rows)]
    return {"a.csv": [s.head("", "subject", "trial", "class")[0], *body]}, {}


def row_per_value(s):
    body = [
        [f"r{i}", s.format_time(i, t), name, s.x[i][c, j], y]
        for i, y in enumerate(s.y)
        for c, name in enumerate(s.names)
        for j, t in enumerate(s.seconds[i])
    ]
    if s.rng.random() < 0.5:
        body = [body[k] for k in np.argsort(_step_numbers(s), kind="stable")]
    column = s.rng.choice(["channel", "sensor", "variable"])
    return {"a.csv": [[s.id, s.time, column, "value", "label"], *body]}, {}


def _step_numbers(s):
    return np.concatenate([100 * i + np.indices(x.shape)[1].ravel() for i, x in enumerate(s.x)])


LAYOUTS = [
    *(class_folders, label_in_the_name, label_in_the_file, without_times),
    *(row_per_step, trials_within_subjects, row_per_value),
]


def write(files, dialect, where):
    separator, mark = dialect

    def formatted(cell):
        text = cell if isinstance(cell, str) else str(cell).replace(".", mark)
        return f'"{text}"' if separator in text else text

    for name, table in files.items():
        (where / name).parent.mkdir(parents=True, exist_ok=True)
        text = "\n".join(separator.join(map(formatted, row)) for row in table)
        (where / name).write_text(text, "utf-8")
    return where if len(files) > 1 else where / name


def round_trip(layout, seed, where):
    """Write random recordings in this layout, read them back, and check that they are unchanged.

    Returns False, without checking, if reading gave an error or a warning.
    """
    s = draw(seed)
    files, options = layout(s)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            data = read(write(files, s.rng.choice(DIALECTS), where), **options)
    except (ValueError, UserWarning):
        return False
    grids = data.grid if isinstance(data.x, list) else [data.grid] * len(data.x)
    assert len(data.x) == len(s.x), seed
    assert data.channels == tuple(s.names), seed
    assert [str(y).removeprefix("class") for y in data.y] == [*map(str, s.y)], seed
    for x, grid, right, t in zip(data.x, grids, s.x, s.seconds, strict=True):
        assert_allclose(x, right, err_msg=f"seed {seed}", strict=True)
        assert_allclose((grid - grid[0]) / np.ptp(grid), (t - t[0]) / np.ptp(t), atol=1e-4)
        assert grid[0] <= grid[1] - grid[0], seed
    return True


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_recordings_or_a_refusal(layout, tmp_path):
    assert sum(round_trip(layout, seed, tmp_path / str(seed)) for seed in range(60)) >= 20
