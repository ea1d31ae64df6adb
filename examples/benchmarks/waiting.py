"""What a user waits for: one large group, a first run, a whole study, and predictions.

    python examples/benchmarks/waiting.py DATA_FOLDER [PART ...] [--peer-python PYTHON]

DATA_FOLDER holds phoneme.csv.gz and the folders ucr, uea, lab and large. Each figure is a ratio of
two times from this run. `--peer-python` is an interpreter that has aeon; without aeon, only the
library's own times are shown. Nothing here depends on the backend.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import alternate

import fknn_jax as fk

LOAD = "import sys, time, numpy as np\nx, y, new, truth = np.load(sys.argv[1]).values()\n"
METHODS = {
    "fknn_jax": "from fknn_jax import fit, predict",
    "MultiRocket": """
from aeon.classification.convolution_based import MultiRocketClassifier
fit = lambda x, y: MultiRocketClassifier(n_jobs=2, random_state=0).fit(x, y)
predict = lambda model, x: model.predict(x)""",
    "MiniRocket": """
from aeon.transformations.collection.convolution_based import MiniRocket
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
steps = MiniRocket(n_jobs=2, random_state=0), StandardScaler(copy=False), RidgeClassifier(1000)
fit = lambda x, y: make_pipeline(*steps).fit(x[:, None], y)
predict = lambda model, x: model.predict(x[:, None])""",
}
SCRIPT = "\nprint(np.mean(predict(fit(x, y), new) == truth))"
CALLS = """
def timed(job, *arguments):
    start = time.perf_counter()
    return job(*arguments), time.perf_counter() - start
model = fit(x, y)
accuracy = np.mean(predict(model, new) == truth)
[predict(model, new[:1]) for _ in range(5)]
print(flush=True)
for line in sys.stdin:
    jobs = {"all": (predict, model, new), "fit": (fit, x, y), "one": (int,)}
    batch = timed(*jobs[line.strip()])[1]
    one = np.median([timed(predict, model, new[i : i + 1])[1] for i in range(25)])
    print([batch, float(one), float(accuracy)], flush=True)"""
ONLY_FIT = """
import sys, fknn_jax as fk
data = fk.io.read(sys.argv[1])
fk.fit(data.by_channel, data.y, grid=data.grid, groups=data.columns.get("sample"))"""


def recordings():
    """Return 2,000 simulated recordings: a rhythm whose frequency gives the class, and a drift."""
    rng, y, t = np.random.default_rng(0), np.arange(2000) % 6, np.arange(128)
    rhythm = np.sin(t * (0.1 + 0.03 * y[:, None, None]) + rng.uniform(0, 6, (2000, 6, 1)))
    drift, noise = 0.3 * rng.normal(size=(2, 2000, 6, 128))
    x = rhythm + drift.cumsum(axis=2) + noise
    return x[:1500], y[:1500], x[1500:], y[1500:]


def data_file(name, options):
    """Write a set's training and test cases to one file, and return its path."""
    if name == "recordings":
        arrays = recordings()
    elif name == "phonemes":
        data = fk.io.read(options.folder / "phoneme.csv.gz", label="g")
        train, test = np.split(np.random.default_rng(0).permutation(len(data.y)), [3000])
        arrays = data.x[train], data.y[train], data.x[test], data.y[test]
    elif name == "Crop":
        with np.load(options.folder / "large/Crop.npz") as data:
            arrays = [data[key] for key in ("x_train", "y_train", "x_test", "y_test")]
    else:
        files = (options.folder / "ucr" / name / f"{name}_{part}.tsv" for part in ("TRAIN", "TEST"))
        train, test = map(fk.io.read, files)
        arrays = train.x, train.y, test.x, test.y
    path = options.scratch / f"{name}.npz"
    np.savez(path, *arrays)
    return path


def command(method, tail, path, options):
    python = sys.executable if method == "fknn_jax" else options.peer_python
    return [python, "-W", "ignore", "-c", LOAD + METHODS[method] + tail, path]


def seconds(line, options, **variables):
    start = time.perf_counter()
    environment = os.environ | variables
    subprocess.run(line, env=environment, cwd=options.scratch, check=True, capture_output=True)
    return time.perf_counter() - start


def show(job, name, value, other_name, other, unit="s"):
    print(
        f"| {job} | {name}: {value:.2f} {unit} | {other_name}: {other:.2f} {unit} "
        f"| {value / other:.2f} |",
        flush=True,
    )


def groups(options):
    rng, y = np.random.default_rng(0), np.arange(300) % 2
    peak = 6 * np.exp(-(((np.arange(100) - 50) / 3) ** 2))
    x = rng.normal(size=(300, 100)).cumsum(axis=1) + y[:, None] * peak
    designs = {"large": np.maximum(np.arange(300), 139), "equal": np.arange(300) // 12}
    times = alternate({k: lambda g=g: fk.fit(x, y, groups=g) for k, g in designs.items()}, 3)
    show("A fit of 300 curves", "one large group", times["large"][1], "equal", times["equal"][1])


def first_run(options):
    for name in ("recordings", "GunPoint"):
        path, empty = data_file(name, options), tempfile.mkdtemp(dir=options.scratch)
        line = command("fknn_jax", SCRIPT, path, options)
        first, second = (seconds(line, options, FKNN_CACHE_DIR=empty) for _ in range(2))
        show(f"A script on {name}", "first run", first, "second run", second)
    if options.has_peers:
        line, empty = command("MultiRocket", SCRIPT, path, options), tempfile.mkdtemp(dir=empty)
        for run in ("first", "second"):
            peer = seconds(line, options, NUMBA_CACHE_DIR=empty)
            show(f"A script on {name}", "first run", first, f"MultiRocket's {run} run", peer)


def study(options):
    with np.load(options.folder / "lab/ftir_olive_oil.npz") as data:
        np.savez(
            oil := options.scratch / "olive_oil.npz",
            x=data["x"],
            y=data["y"],
            wavenumber=data["grid"],
            sample=data["groups"],
        )
    with np.load(options.folder / "uea/BasicMotions.npz") as data:
        np.savez(
            motions := options.scratch / "BasicMotions.npz", x=data["x_train"], y=data["y_train"]
        )
    for path, more in ((oil, ["--groups", "sample"]), (motions, [])):
        lines = {
            "study": [sys.executable, "-m", "fknn_jax", path, *more, "--report", "report.html"],
            "fit": [sys.executable, "-c", ONLY_FIT, path],
        }
        times = alternate(
            {k: lambda line=line: seconds(line, options) for k, line in lines.items()}, 2
        )
        show(path.stem, "command with --report", times["study"][1], "fit alone", times["fit"][1])


def ask(worker, job):
    time.sleep(0.3)  # Lets the other method's threads stop spinning.
    print(job, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def predictions(options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    for name, peer, job in (
        ("GunPoint", "MultiRocket", "one"),
        ("OSULeaf", "MultiRocket", "fit"),
        ("phonemes", "MultiRocket", "one"),
        ("Crop", "MiniRocket", "all"),
    ):
        path, workers = data_file(name, options), {}
        for method in ["fknn_jax", peer] if options.has_peers else ["fknn_jax"]:
            workers[method] = subprocess.Popen(command(method, CALLS, path, options), **pipes)
            workers[method].stdout.readline()
        rounds = [[ask(worker, job) for worker in workers.values()] for _ in range(5)]
        for worker in workers.values():
            worker.communicate()
        batch, one, accuracy = np.median(rounds, axis=0).T
        ours, theirs = (f"{[*workers][i]} (accuracy {accuracy[i]:.3f})" for i in (0, -1))
        if job != "all":
            show(f"One curve of {name}", ours, 1000 * one[0], theirs, 1000 * one[-1], "ms")
        if job != "one":
            what = "A fit of" if job == "fit" else "The test set of"
            show(f"{what} {name}", ours, batch[0], theirs, batch[-1])


PARTS = {"groups": groups, "first": first_run, "study": study, "predict": predictions}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda name: Path(name).resolve())
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}")
    parser.add_argument("--peer-python", default=sys.executable)
    options = parser.parse_args(arguments)
    probe = subprocess.run([options.peer_python, "-c", "import aeon"], capture_output=True)
    options.has_peers = probe.returncode == 0
    print("| Job | Time | Compared with | Ratio |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        options.scratch = Path(scratch)
        for part in options.parts or PARTS:
            PARTS[part](options)


if __name__ == "__main__":
    main()
