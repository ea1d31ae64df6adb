"""Random data sets, spoilt as real exports are, are read rightly, refused or warned of.

Each test also counts the right readings, so that refusing everything would not pass.
"""

import random
import warnings
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fknn_jax.io import read
from tests.io import test_random_layouts as spectra
from tests.io import test_random_recordings as recordings


def quietly(files, rng, where, path=None, **options):
    """Write the files in a random dialect and read them. Return None on an error or a warning."""
    written = recordings.write(files, rng.choice(spectra.DIALECTS), where)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return read(where / path if path else written, **options)
    except (ValueError, UserWarning):
        return None


# Each function spoils the axis of a `Sample`. It returns the positions to write, and the true ones.
def compact_dates(t, rng):
    step = rng.choice([1, 5, 16])
    days = [date(2023, 12, 28) + timedelta(step * int(i)) for i in t]
    return [int(day.strftime("%Y%m%d")) for day in days], t * step * 86400


def days_of_the_year(t, rng):
    days = 350 + rng.choice([4, 8]) * t
    return (days - 1) % 365 + 1, days


def sweep(t, rng):
    return (0.05 * (len(t) // 2 - abs(t - len(t) // 2)) - 0.2).round(3), t + 1


@pytest.mark.parametrize("layout", [spectra.rows, spectra.columns, spectra.long])
@pytest.mark.parametrize("spoil", [compact_dates, days_of_the_year, sweep])
def test_spoilt_axes(layout, spoil, tmp_path):
    right = 0
    for seed in range(40):
        s = spectra.draw(seed)
        if len(s.grid) < 12:
            continue
        written, true = spoil(np.arange(len(s.grid)), s.rng)
        data = quietly(layout(replace(s, grid=np.array(written)))[0], s.rng, tmp_path / str(seed))
        if data:
            assert_allclose(data.x, s.x, err_msg=f"seed {seed}", strict=True)
            assert_allclose(data.grid, true, err_msg=f"seed {seed}")
            right += 1
    assert right >= 15


COUNTERS = [
    ("Counter", lambda i, j: 4100 + 77 * i + j),
    ("Paket", lambda i, j: (250 + j) % 256),
    ("Sub Frame", lambda i, j: j % 5),
    ("uptime_us", lambda i, j: 10**6 * (i + 1) + 250_000 * j + j % 2),
    ("received", lambda i, j: 1_700_000_000 + 60 * i + j // 4),
]


@pytest.mark.parametrize("layout", recordings.LAYOUTS)
def test_recordings_with_a_counter(layout, tmp_path):
    right = 0
    for seed in range(40):
        s = recordings.draw(seed)
        (name, count), at = s.rng.choice(COUNTERS), s.rng.randint(0, len(s.names))
        x = [np.insert(x, at, count(i, np.arange(x.shape[1])), 0) for i, x in enumerate(s.x)]
        files, options = layout(replace(s, x=x, names=[*s.names[:at], name, *s.names[at:]]))
        if data := quietly(files, s.rng, tmp_path / str(seed), **options):
            assert len(data.x) == len(s.x), seed
            for found, true in zip(data.x, s.x, strict=True):
                assert_allclose(found, true, err_msg=f"seed {seed}", strict=True)
            right += 1
    assert right >= 12


SPELLINGS = [
    ("{letter}{number}", "{letter}{number:02d}"),
    ("S{i}", "s{i}"),
    ("S{i}", "S-{i:03d}"),
    ("Sample {i}", "Sample\xa0{i} "),
    ("{i:03d}", "{i}"),
    ("{i}", "{i}.0"),
    ("{i}", "{i}"),
    ("leaf_{i}", "C:\\data\\leaf_{i}.txt"),
    ("1.{i}", "1.{i}"),
    ("S{i}", "{i}"),
    ("S{i}", "T{i}"),
    ("{number}-{i}", "{number:02d}-Jan"),
]
"""Pairs of an id as the instrument writes it, and as a person or a spreadsheet has it."""


def key_of(s, ids):
    """Return the rows of a table of labels, saved with a random choice of the usual habits."""
    rng = s.rng
    rows = [[id_, label] for id_, label in zip(ids, s.y, strict=True)]
    if rng.random() < 0.8:
        rng.shuffle(rows)
    rows.insert(0, [rng.choice(["id", "Sample", "tube", "Probe", "Well"]), "kind"])
    if rng.random() < 0.3:
        rows = [[number, *row] for number, row in zip(["", *range(len(ids))], rows, strict=True)]
    if rng.random() < 0.3:
        rows = [
            [*row, remark] for row, remark in zip(rows, ["Notes", "ok", *[""] * 20], strict=False)
        ]
    if rng.random() < 0.2:
        rows = [row[::-1] for row in rows]
    if rng.random() < 0.2:
        rows.append(rows[-1])
    blank = [""] * len(rows[0])
    title = [["Plate of 3 March", *blank[1:]], blank] * (rng.random() < 0.3)
    return [*title, *rows, *[blank] * rng.randint(0, 2)]


@pytest.mark.parametrize("layout", ["rows", "columns", "files"])
def test_a_separate_file_of_labels(layout, tmp_path):
    right = 0
    for seed in range(150):
        s = spectra.draw(seed)
        places = [
            {"i": i + 1, "letter": "AB"[i % 2], "number": i // 2 + 1} for i in range(len(s.x))
        ]
        ours, theirs = ([form.format(**p) for p in places] for form in s.rng.choice(SPELLINGS))
        if layout == "rows":
            files = {"x/a.csv": [[s.rng.choice(["id", "", "Probe"]), *s.grid], *s.cases(ours)]}
        elif layout == "columns":
            files = {"x/a.csv": [["nm", *ours], *s.points()]}
        else:
            curves = zip(ours, s.x, strict=True)
            files = {f"x/{id_}.txt": [*zip(s.grid, x, strict=True)] for id_, x in curves}
        where = tmp_path / str(seed)
        files["key.csv"] = key_of(s, theirs)
        path = "x" if layout == "files" else "x/a.csv"
        if data := quietly(files, s.rng, where, path, labels_from=where / "key.csv"):
            order = [np.abs(s.x - x).sum(axis=1).argmin() for x in data.x]
            assert sorted(order) == list(range(len(s.x))), seed
            assert data.y.tolist() == [s.y[i] for i in order], seed
            right += 1
    assert right >= 75


def visits(rng):
    """Return the rows of a table of visits, and each patient's days, values and outcome."""
    numbers = np.random.default_rng(rng.randrange(10**6))
    truth, rows = {}, []
    name = rng.choice(["{}", "P{:03d}", "10{}"])
    missing, dated = rng.choice(["", "", "NA", "#N/A"]), rng.choice([None, "%Y-%m-%d", "%d.%m.%Y"])
    for i in range(rng.randint(12, 30)):
        days = np.sort(numbers.choice(700, numbers.integers(1, 8), replace=False))
        days -= days[0] if dated else 0
        values = numbers.normal([[2], [3.5]], 0.4, (2, len(days))).round(2)
        values[1, numbers.random(len(days)) < (1 if i % 7 == 3 else 0.15)] = np.nan
        truth[name.format(i + 1)] = days, values, ["well", "ill"][i % 2]
        for visit, day in enumerate(days.tolist()):
            when = (date(2020, 1, 1) + timedelta(40 * i + day)).strftime(dated) if dated else day
            tests = [missing if np.isnan(v) else v for v in values[:, visit]]
            facts = {"patient": name.format(i + 1), "visit": visit + 1, "when": when}
            facts |= {"age": round(40.3 + i + day / 365, 1), "weight": 60.5 + i, "day": day}
            rows.append(
                facts | {"bili": tests[0], "albumin": tests[1], "outcome": ["well", "ill"][i % 2]}
            )
    columns = ["patient", *rng.sample(["visit", "age", "weight"], rng.randint(0, 3)), "when"]
    columns += ["bili", "albumin", "outcome"]
    habit = rng.choice(["plain", "merged cells", "written once", "by date", "latest first"])
    for row in rows:
        if row["visit"] > 1 and habit in ("merged cells", "written once"):
            row |= {"outcome": "", "weight": ""} | ({"patient": ""} if habit[0] == "m" else {})
    if habit == "by date":
        rows.sort(key=lambda row: row["day"])
    body = [[row[column] for column in columns] for row in rows]
    titles = {"patient": rng.choice(["patient", "ID", "Patient ID", "subject"])}
    titles["when"] = "date" if dated else rng.choice(["day", "Days", "time", "study day", "Tag"])
    head = [titles.get(column, column) for column in columns]
    return [head, *body[:: -1 if habit == "latest first" else 1]], truth, 86400 if dated else 1


def test_a_table_of_visits(tmp_path):
    right = 0
    for seed in range(150):
        rng = random.Random(seed)
        rows, truth, unit = visits(rng)
        if data := quietly({"a.csv": rows}, rng, tmp_path / str(seed), label="outcome"):
            assert (data.channels, len(data.x)) == (("bili", "albumin"), len(truth)), seed
            for i, patient in enumerate(data.columns[rows[0][0]]):
                days, values, outcome = truth[str(patient)]
                assert_allclose(data.x[i], values, err_msg=f"seed {seed}")
                assert_allclose(data.grid[i] / unit, days, err_msg=f"seed {seed}")
                assert data.y[i] == outcome, seed
            right += 1
    assert right >= 120
