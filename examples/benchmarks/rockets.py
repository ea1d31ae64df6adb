"""Waiting for `fit(x, y)` and `predict`, against aeon's MultiRocket and MiniRocket with two jobs.

    python examples/benchmarks/rockets.py UCR_FOLDER PHONEME_FILE [--peer-python PYTHON]

Every method runs in processes of its own, in turn. `--peer-python` is an interpreter that has aeon,
and `--before` a checkout of an earlier release, whose very first script is then timed as well.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fknn_jax as fk

ROCKET = """
from aeon.classification.convolution_based import {0}Classifier
fit = lambda x, y: {0}Classifier(n_jobs=2, random_state=0).fit(x, y)
predict = lambda model, x: model.predict(x)"""
METHODS = {
    "fknn_jax": "from fknn_jax import fit, predict",
    "MultiRocket": ROCKET.format("MultiRocket"),
    "MiniRocket": ROCKET.format("MiniRocket"),
}
LOAD = "import sys, time, numpy as np\nx, y, new, truth = np.load(sys.argv[1]).values()\n"
SCRIPT = "\nprint(np.mean(predict(fit(x, y), new) == truth))"
ROUNDS = """
def timed(job, *arguments):
    start = time.perf_counter()
    return job(*arguments), time.perf_counter() - start
for line in sys.stdin:
    model, fitting = timed(fit, x, y)
    labels, predicting = timed(predict, model, new)
    one = np.median([timed(predict, model, new[i : i + 1])[1] for i in range(9)])
    print([fitting, predicting, float(one), float(np.mean(labels == truth))], flush=True)"""


def data_file(name, options, folder):
    if name == "phoneme":
        data = fk.io.read(options.phoneme, label="g")
        train, test = np.split(np.random.default_rng(0).permutation(len(data.y)), [3000])
        arrays = data.x[train], data.y[train], data.x[test], data.y[test]
    else:
        train, test = (
            fk.io.read(options.ucr / name / f"{name}_{p}.tsv") for p in ("TRAIN", "TEST")
        )
        arrays = train.x, train.y, test.x, test.y
    np.savez(path := f"{folder}/{name}.npz", *arrays)
    return path


def command(method, tail, data, options):
    python = sys.executable if method == "fknn_jax" else options.peer_python
    return [python, "-c", LOAD + METHODS[method] + tail, data]


def script_seconds(method, data, options, **settings):
    start, environment = time.perf_counter(), os.environ | settings
    line = command(method, SCRIPT, data, options)
    subprocess.run(line, env=environment, cwd=Path(data).parent, check=True, capture_output=True)
    return time.perf_counter() - start


def first_scripts(options, folder):
    data, now, before = data_file("GunPoint", options, folder), [], []
    for _ in range(3):
        empty = tempfile.mkdtemp(dir=folder)
        now.append(script_seconds("fknn_jax", data, options, FKNN_CACHE_DIR=empty))
        if options.before:
            before.append(script_seconds("fknn_jax", data, options, PYTHONPATH=options.before))
    print(f"The very first script (GunPoint): {np.median(now):.1f} s")
    if before:
        share = np.median(now) / np.median(before)
        print(f"The same in the earlier release: {np.median(before):.1f} s; now {share:.0%} of it")


def later_scripts(options, folder):
    for name in ("GunPoint", "Coffee", "ECG200"):
        for method in METHODS:
            script_seconds(method, data_file(name, options, folder), options)
    for name in ("Beef", "Lightning7", "ItalyPowerDemand", "OSULeaf"):
        data = data_file(name, options, folder)
        times = (f"{m} {script_seconds(m, data, options):.1f} s" for m in METHODS)
        print(f"A script on a new shape ({name}):", ", ".join(times), flush=True)


def compiled(name, rounds, options, folder):
    data, pipes = (
        data_file(name, options, folder),
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    workers = {
        m: subprocess.Popen(command(m, ROUNDS, data, options), text=True, **pipes) for m in METHODS
    }
    results = {method: [] for method in METHODS}
    for _ in range(rounds + 1):
        for method, worker in workers.items():
            print(file=worker.stdin, flush=True)
            results[method].append(json.loads(worker.stdout.readline()))
            time.sleep(0.3)  # Lets its threads stop spinning.
    for method, worker in workers.items():
        worker.communicate()
        fit, batch, one, accuracy = map(statistics.median, zip(*results[method][1:], strict=True))
        print(
            f"{name}, {method}: fit {fit:.2f} s, first prediction of the test set {batch:.2f} s, "
            f"one curve {1e3 * one:.0f} ms, accuracy {accuracy:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ucr", type=Path)
    parser.add_argument("phoneme")
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--before")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["FKNN_CACHE_DIR"] = f"{folder}/programs"
        first_scripts(options, folder)
        later_scripts(options, folder)
        for name, rounds in [("GunPoint", 7), ("OSULeaf", 3), ("phoneme", 1)]:
            compiled(name, rounds, options, folder)
