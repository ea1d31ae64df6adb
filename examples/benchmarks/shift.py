"""When `ShiftWarning` is given, and how samples measured on both instruments cure a shift.

    python examples/benchmarks/shift.py LAB_FOLDER UCR_FOLDER TABLETS_FILE

The warning does not depend on the members, so the sets get one simple member. With
`pip install chemotools`, its piecewise direct standardisation is tried as a cure too.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from sets import Split, lab

import fknn_jax as fk

PAIRS = 20


def read_at(x, places):
    return np.array([np.interp(places, np.arange(x.shape[1]), curve) for curve in x])


CAUSES = {
    "100 times": lambda x: 100 * x,
    "offset": lambda x: x + x.std(),
    "axis is shifted": lambda x: read_at(x, np.arange(x.shape[1]) - max(3, x.shape[1] // 20)),
    "another length": lambda x: read_at(x, 0.7 * np.arange(x.shape[1])),
}


def said(model, x):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fk.predict(model, x)
    return " ".join(
        str(warning.message) for warning in caught if warning.category is fk.ShiftWarning
    )


def splits(lab_folder, ucr_folder):
    for path in sorted(lab_folder.glob("*.npz")):
        yield from ((path.stem, split) for split in lab(path))
    for path in sorted(ucr_folder.glob("*/*_TRAIN.tsv*")):
        train, test = fk.io.read(path), fk.io.read(str(path).replace("_TRAIN", "_TEST"))
        yield path.parent.name, Split(train.x, train.y, test.x, test.y)


def alarms(lab_folder, ucr_folder):
    whole, single, causes = [], [], {cause: [] for cause in CAUSES}
    for name, (x, y, new, truth, grid, groups) in splits(lab_folder, ucr_folder):
        members = fk.ensemble(fk.semimetrics.Eucl(), k=1)
        model = fk.fit_kernel(x, y, ensemble=members, grid=grid, groups=groups)
        whole.append(name * bool(said(model, new)))
        single += [name * bool(said(model, new[truth == label])) for label in np.unique(truth)]
        for cause, change in CAUSES.items():
            causes[cause].append(said(model, change(new)))
    for title, names in (("Test sets", whole), ("Their classes, one at a time", single)):
        print(f"{title}: {sum(map(bool, names))} of {len(names)} warn", *filter(None, names))
    for cause, texts in causes.items():
        print(f"{cause}: {sum(map(bool, texts))} warn, {sum(cause in t for t in texts)} name it")


def tablets(path):
    with np.load(path) as data:
        (first, second), y, grid = data["x"], data["y"], data["grid"]
    train, both, test = np.split(np.random.default_rng(0).permutation(len(y)), [400, 400 + PAIRS])
    model = fk.fit(first[train], y[train], grid=grid)
    batches = {"First instrument": first[test], "Second": second[test]}
    batches["Plus the mean difference"] = second[test] + np.mean(first[both] - second[both], axis=0)
    with suppress(ImportError):
        from chemotools.adaptation import PiecewiseDirectStandardization

        cure = PiecewiseDirectStandardization().fit(second[both], X_source=first[both])
        batches["Piecewise direct standardisation"] = cure.transform(second[test])
    for name, x in batches.items():
        with warnings.catch_warnings(action="ignore"):
            accuracy = np.mean(fk.predict(model, x) == y[test])
        strange = np.mean(fk.typicality(model, x) <= 0.05)
        print(
            f"{name}: warns {bool(said(model, x))}, accuracy {accuracy:.3f}, strange {strange:.0%}"
        )


if __name__ == "__main__":
    alarms(Path(sys.argv[1]), Path(sys.argv[2]))
    tablets(sys.argv[3])
