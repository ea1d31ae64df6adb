"""The default fit on many cases, against aeon's MiniRocket with two jobs and one ridge.

    python examples/benchmarks/large.py FOLDER [JOB ...] [--phoneme FILE]

FOLDER has Crop.npz and MITBIH.npz. Each job runs in processes of its own, first to fill the caches
of compiled programs and then to be timed. The peak memory is that of the fit.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

JOBS = "crop", "heartbeats", "tenth", "phonemes", "million"


def simulated(path, n, seed):
    """Three classes of 64 points: a bump in one of three places, under smooth noise."""
    x = np.lib.format.open_memmap(path, "w+", np.float32, (n, 64))
    rng, y = np.random.default_rng(seed), np.arange(n) % 3
    bumps = np.exp(-(((np.arange(64) - np.array([[20], [28], [44]])) / 3) ** 2))
    for start in range(0, n, 10_000):
        labels = y[start : start + 10_000]
        x[start : start + 10_000] = bumps[labels] + 0.3 * rng.normal(size=(len(labels), 64)).cumsum(
            1
        )
    x.flush()
    return np.load(path, mmap_mode="r"), y


def load(job, options, scratch):
    """Training curves, labels and groups, and test curves and labels."""
    if job == "million":
        return (
            *simulated(scratch / "x.npy", 10**6, 0),
            None,
            *simulated(scratch / "new.npy", 9999, 1),
        )
    if job == "phonemes":
        from fknn_jax.io import read

        data = read(options.phoneme, label="g")
        train, test = np.split(np.random.default_rng(0).permutation(len(data.y)), [3000])
        return data.x[train], data.y[train], None, data.x[test], data.y[test]
    data = np.load(options.folder / ("Crop.npz" if job == "crop" else "MITBIH.npz"))
    rows = slice(None, None, 10 if job == "tenth" else 1)
    groups = data["groups_train"][rows] if "groups_train" in data else None
    return data["x_train"][rows], data["y_train"][rows], groups, data["x_test"], data["y_test"]


def library():
    import fknn_jax as fk

    def fit(x, y, groups):
        return fk.fit(x, y, groups=groups, class_weight=None if groups is None else "balanced")

    return fit, fk.predict


def minirocket():
    from aeon.transformations.collection.convolution_based import MiniRocket
    from sklearn.linear_model import RidgeClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    def fit(x, y, groups):
        ridge = RidgeClassifier(1000, class_weight=None if groups is None else "balanced")
        steps = MiniRocket(n_jobs=2, random_state=0), StandardScaler(copy=False), ridge
        return make_pipeline(*steps).fit(x[:, None], y)

    return fit, lambda model, x: model.predict(x[:, None])


def measure(method, job, options):
    fit, predict = {"fknn_jax": library, "MiniRocket": minirocket}[method]()
    with tempfile.TemporaryDirectory() as scratch:
        x, y, groups, new, truth = load(job, options, Path(scratch))
        if method == "MiniRocket":
            predict(fit(x[::40], y[::40], groups), new[:9])
        start = time.perf_counter()
        model = fit(x, y, groups)
        fitted, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        right = predict(model, new) == truth
        predicted = time.perf_counter()
    recalls = [right[truth == label].mean() for label in np.unique(truth)]
    accuracy = right.mean() if groups is None else np.mean(recalls)
    return fitted - start, predicted - fitted, peak / 2**20, accuracy


def in_process(method, job, options):
    line = [sys.executable, __file__, options.folder, job, "--method", method]
    line += ["--phoneme", options.phoneme] if options.phoneme else []
    return json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"some of {', '.join(JOBS)}")
    parser.add_argument("--phoneme")
    parser.add_argument("--method", help="time only this one, once, in this process")
    options = parser.parse_args()
    if options.method:
        print(json.dumps(measure(options.method, options.jobs[0], options)))
        return
    print("| Job | Method | Fit, s | Prediction, s | Peak GiB | Accuracy |")
    print("| --- | --- | --- | --- | --- | --- |")
    for job in options.jobs:
        runs = {"fknn_jax, first run": "fknn_jax"} if job != "million" else {}
        runs |= {"fknn_jax": "fknn_jax"}
        runs |= {"MiniRocket": "MiniRocket"} if job not in ("tenth", "million") else {}
        for name, method in runs.items():
            figures = "{:.1f} | {:.1f} | {:.1f} | {:.3f}".format(*in_process(method, job, options))
            print(f"| {job} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
