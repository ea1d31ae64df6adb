"""The default on recordings from several sensors, against aeon's MultiRocket with two jobs.

    python examples/benchmarks/sensors.py UEA_FOLDER RIGS_FOLDER [--idle]

UEA_FOLDER has NAME.npz with x_train, y_train, x_test and y_test, and published_accuracy.csv. A
time is that of the second fit, and the first's excess over it is shown as compiling. `--idle` only
adds 48 channels that carry nothing: real ones, each from another case.
"""

import argparse
import csv
import time
import warnings
from pathlib import Path

import numpy as np
from sets import Split, lab

import fknn_jax as fk

IDLE = 48
COLUMNS = "Default", "Ten features", "MultiRocket", "Fit, s", "Compiling, s", "MultiRocket's fit, s"


def uea(path):
    """Recordings that were padded with NaN become a list of their true lengths."""
    with np.load(path) as data:
        x, y, new, truth = (data[key] for key in ("x_train", "y_train", "x_test", "y_test"))
    if np.isnan(x).any():
        x, new = ([case[:, ~np.isnan(case[0])] for case in part] for part in (x, new))
    return Split(x, y, new, truth)


def as_arrays(split):
    x, grid = fk.resample(split.x)
    return x, fk.resample(split.new, to=grid)[0]


def accuracy(model, split):
    return np.mean(fk.predict(model, split.new) == split.truth)


def timed(job):
    time.sleep(0.3)  # Lets the threads of the last job stop spinning.
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def rocket(split):
    from aeon.classification.convolution_based import MultiRocketClassifier

    x, new = as_arrays(split)
    mean, spread = x.mean(axis=(0, 2))[:, None], x.std(axis=(0, 2))[:, None]
    classifier = MultiRocketClassifier(n_jobs=2, random_state=0)
    _, seconds = timed(lambda: classifier.fit((x - mean) / spread, split.y))
    return np.mean(classifier.predict((new - mean) / spread) == split.truth), seconds


def compared(split):
    (_, first), (model, seconds) = timed(split.fit), timed(split.fit)
    peer, peer_seconds = rocket(split)
    ten = accuracy(split.fit(max_features=10), split)
    return accuracy(model, split), ten, peer, seconds, max(first - seconds, 0), peer_seconds


def show(name, row, published=""):
    cells = [f"{value:.3f}" for value in row[:3]] + [f"{value:.1f}" for value in row[3:]]
    print("|", " | ".join([name, *cells, published]), "|", flush=True)


def overall(rows):
    """The mean of the accuracies, and the sum of the times."""
    return *np.mean(rows, axis=0)[:3], *np.sum(rows, axis=0)[3:]


def with_idle_channels(split, rng):
    x = np.concatenate(as_arrays(split))
    idle = [x[rng.permutation(len(x)), channel % x.shape[1]] for channel in range(IDLE)]
    x, new = np.split(np.concatenate([x, np.stack(idle, axis=1)], axis=1), [len(split.y)])
    return split._replace(x=x, new=new)


def main(options):
    with open(options.uea / "published_accuracy.csv") as file:
        best = {row["dataset"]: float(row["HC2"]) for row in csv.DictReader(file)}
    splits = {path.stem: uea(path) for path in sorted(options.uea.glob("*.npz"))}
    if options.idle:
        for name, split in splits.items():
            split = with_idle_channels(split, np.random.default_rng(0))
            shares = fk.importance_by(model := split.fit(), "covariate")
            wasted = sum(shares[channel] for channel in sorted(shares)[-IDLE:])
            print(f"{name}: accuracy {accuracy(model, split):.3f}, {wasted:.0f}% on idle channels")
        return

    rocket(splits[min(splits, key=lambda name: len(splits[name].y))])  # It compiles too.
    print("| Set |", " | ".join(COLUMNS), "| HC2 |")
    rows = {}
    for name, split in splits.items():
        rows[name] = compared(split)
        show(name, rows[name], f"{best[name]:.3f}" if name in best else "")
    mean = f"{np.mean(list(best.values())):.3f}"
    show("Those with published results", overall([rows[name] for name in best]), mean)
    for path in sorted(options.rigs.glob("*.npz")):
        show(path.stem, overall([compared(split) for split in lab(path)]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("uea", type=Path)
    parser.add_argument("rigs", type=Path)
    parser.add_argument("--idle", action="store_true")
    warnings.simplefilter("ignore", fk.WeakSignalWarning)
    main(parser.parse_args())
