"""Accuracy and total time of `fit(x, y)` on the default splits of a folder of UCR sets.

    python examples/benchmarks/ucr.py FOLDER [--peer]

FOLDER holds NAME/NAME_TRAIN.tsv and NAME/NAME_TEST.tsv, gzipped or not. With published_accuracy.csv
(a `dataset` column and one column per method), those figures are shown alongside. `--peer`
alternates with aeon's MultiRocketHydraClassifier, which needs `pip install aeon torch`.
"""

import argparse
import csv
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from timing import CompileClock

import fknn_jax as fk


def ours(train, test):
    with warnings.catch_warnings(action="ignore", category=fk.WeakSignalWarning):
        model = fk.fit(train.x, train.y)
    if model.weak_signal:
        share = np.unique(test.y, return_counts=True)[1].max() / len(test.y)
        print(f"Weak signal in the next set, whose largest class has {share:.3f}", file=sys.stderr)
    return fk.predict(model, test.x)


def peer(train, test):
    from aeon.classification.convolution_based import MultiRocketHydraClassifier

    classifier = MultiRocketHydraClassifier(n_jobs=os.cpu_count(), random_state=0)
    return classifier.fit(train.x, train.y).predict(test.x)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer", action="store_true")
    args = parser.parse_args()
    names = sorted(path.parent.name for path in args.folder.glob("*/*_TRAIN.tsv*"))
    if not names:
        parser.error(f"found no NAME/NAME_TRAIN.tsv in {args.folder}")
    published = {}
    if (table := args.folder / "published_accuracy.csv").exists():
        published = {
            row.pop("dataset"): row for row in csv.DictReader(table.read_text().splitlines())
        }

    methods = {"fknn_jax": ours} | ({"MR-Hydra (this run)": peer} if args.peer else {})
    quoted = [c for c in ("QUANT", "HC2") if all(c in published.get(name, {}) for name in names)]
    print(
        "| Set |",
        " | ".join([*methods, *quoted]),
        "|\n|" + " --- |" * (1 + len(methods) + len(quoted)),
    )
    rows, seconds, clock = [], dict.fromkeys(methods, 0.0), CompileClock()
    for name in names:
        train, test = (
            fk.io.read(next((args.folder / name).glob(f"*_{part}.tsv*")))
            for part in ("TRAIN", "TEST")
        )
        row = []
        for label, method in methods.items():
            start = time.perf_counter()
            row.append(np.mean(method(train, test) == test.y))
            seconds[label] += time.perf_counter() - start
        rows.append(row + [float(published[name][column]) for column in quoted])
        print(f"| {name} |", " | ".join(f"{a:.3f}" for a in rows[-1]), "|", flush=True)
    print("| **Mean** |", " | ".join(f"**{a:.3f}**" for a in np.mean(rows, axis=0)), "|\n")
    for label, total in seconds.items():
        print(f"{label}: {total:.0f} s")
    print(f"fknn_jax was compiling during {clock.seconds:.0f} s of its time")


if __name__ == "__main__":
    main()
