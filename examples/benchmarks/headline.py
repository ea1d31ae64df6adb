"""The headline figures of the README and the manual, in one run.

    python examples/benchmarks/headline.py DATA_FOLDER [--peer-python PYTHON]

DATA_FOLDER holds phoneme.csv.gz and the folders lab, ucr, ucr_more, uea and large. The accuracies
of other methods are read from those folders, and the times come from waiting.py. The script uses
whichever backend JAX finds.
"""

import argparse
import csv
import os
import sys
import time
import warnings
from pathlib import Path

# The timed scripts run in processes of their own, which need a share of an accelerator's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np
import planted
import waiting
from lab import TOO_FEW_GROUPS
from sensors import uea
from sets import Split, background, lab

import fknn_jax as fk

BORDERLINE = "AtrialFibrillation"
"""The UEA set whose 15 test cases and weak signal would decide the mean by chance."""


def ucr(folder):
    train, test = (fk.io.read(next(folder.glob(f"*_{part}.tsv*"))) for part in ("TRAIN", "TEST"))
    return [Split(train.x, train.y, test.x, test.y)]


COLLECTIONS = {  # The table of other methods, its column, and the splits of a set by its path.
    "lab": ("peers.csv", "tuned", lambda path: lab(path.with_suffix(".npz"))),
    "ucr": ("published_accuracy.csv", "HC2", ucr),
    "ucr_more": ("published_accuracy.csv", "HC2", ucr),
    "uea": ("published_accuracy.csv", "HC2", lambda path: [uea(path.with_suffix(".npz"))]),
}


def accuracies(folder):
    print("| Collection | Sets | Mean accuracy | For comparison |\n| --- | --- | --- | --- |")
    for name, (table, peer, splits_of) in COLLECTIONS.items():
        rows = csv.DictReader((folder / name / table).read_text().splitlines())
        rows = [row for row in rows if row["dataset"] not in (TOO_FEW_GROUPS, BORDERLINE)]
        ours = []
        for row in rows:
            splits = splits_of(folder / name / row["dataset"])
            ours.append(
                np.mean(np.concatenate([fk.predict(s.fit(), s.new) == s.truth for s in splits]))
            )
        theirs = np.mean([float(row[peer]) for row in rows])
        print(f"| {name} | {len(rows)} | {np.mean(ours):.4f} | {theirs:.4f} ({peer}) |", flush=True)


def planted_importance(folder):
    curves, rng = background(folder / "phoneme.csv.gz"), np.random.default_rng(0)
    patterns = [pattern for pattern in planted.PATTERNS.values() for _ in range(planted.DRAWS)]
    share, _, _, size = np.mean(
        [planted.importance(curves, each, rng) for each in patterns], axis=0
    )
    print(f"\n{share:.0%} of the importance is on planted points, which are {size:.0%} of all.\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer-python", default=sys.executable)
    options, start = parser.parse_args(), time.perf_counter()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    warnings.simplefilter("ignore", UserWarning)
    accuracies(options.folder)
    planted_importance(options.folder)
    waiting.main([str(options.folder), "--peer-python", options.peer_python])
    print(f"\nThis took {(time.perf_counter() - start) / 60:.1f} minutes.")
