"""Time and peak memory of `fk.io.read` as the number of cases grows tenfold.

Spectra are written as a folder, as rows and as columns; trials of four channels and 50 steps as
class folders and as one long table. Growth is linear if the figures per case stay level. Memory is
traced in a second, slower reading.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import fknn_jax as fk


def write_folder(path, x, grid):
    path.mkdir()
    for i, curve in enumerate(x):
        settings = "Accumulations=\t2\nLaser (nm)=\t785"
        np.savetxt(path / f"leaf_{i}.txt", np.c_[grid, curve], "%.4f", "\t", header=settings)


def write_rows(path, x, grid):
    header = ",".join(["id", *map(str, grid)])
    np.savetxt(path, np.c_[np.arange(len(x)), x], "%.4f", ",", header=header, comments="")


def write_columns(path, x, grid):
    header = ",".join(["shift", *(f"leaf_{i}" for i in range(len(x)))])
    np.savetxt(path, np.c_[grid, x.T], "%.4f", ",", header=header, comments="")


def write_trials(path, x, grid):
    for i, trial in enumerate(x):
        folder = path / ("push" if 2 * i < len(x) else "wave")
        folder.mkdir(parents=True, exist_ok=True)
        rows = np.c_[1.7e9 + 600 * i + grid, trial.T]
        np.savetxt(folder / f"{i}.csv", rows, "%.4f", ",", header="time,ax,ay,az,gx", comments="")


def write_long(path, x, grid):
    with open(path, "w") as file:
        file.write("id,time,channel,value,class\n")
        for (i, c, j), value in np.ndenumerate(x):
            file.write(f"r{i},{grid[j]},{'xyzw'[c]},{value:.4f},{('push', 'wave')[i % 2]}\n")


def measure(path, x):
    start = time.perf_counter()
    data = fk.io.read(path)
    seconds = time.perf_counter() - start
    np.testing.assert_allclose(data.x, x, atol=1e-4)
    tracemalloc.start()
    fk.io.read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=5000, help="the largest number of cases")
    cases, rng = parser.parse_args().cases, np.random.default_rng(0)
    spectra = rng.normal(size=(cases, 1000)).cumsum(axis=1), 400 + 1.5 * np.arange(1000)
    trials = rng.normal(size=(cases, 4, 50)).cumsum(axis=2), np.arange(50) / 4

    print("| Layout | Cases | Seconds | ms each | Peak MiB | KiB each |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, write, (x, grid) in [
        ("folder", write_folder, spectra),
        ("rows", write_rows, spectra),
        ("columns", write_columns, spectra),
        ("trials", write_trials, trials),
        ("long", write_long, trials),
    ]:
        for n in (cases // 10, cases):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, name), x[:n], grid)
                seconds, peak = measure(path, x[:n])
            print(
                f"| {name} | {n} | {seconds:.2f} | {1000 * seconds / n:.2f} "
                f"| {peak / 2**20:.0f} | {peak / 2**10 / n:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
