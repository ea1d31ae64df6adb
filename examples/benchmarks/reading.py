"""Time and peak memory of `fk.io.read` as the number of spectra doubles.

The same spectra are written as a folder, as one table of rows and as one table of columns. Growth
is linear if the figures per spectrum stay level. Memory is traced in a second, slower reading.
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
    parser.add_argument("--spectra", type=int, default=5000, help="the largest number of spectra")
    parser.add_argument("--points", type=int, default=1000)
    args = parser.parse_args()
    grid = 400 + 1.5 * np.arange(args.points)
    spectra = np.random.default_rng(0).normal(size=(args.spectra, args.points)).cumsum(axis=1)

    print("| Layout | Spectra | Seconds | ms each | Peak MiB | KiB each |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, write in {
        "folder": write_folder,
        "rows": write_rows,
        "columns": write_columns,
    }.items():
        for n in (args.spectra // 4, args.spectra // 2, args.spectra):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, name), spectra[:n], grid)
                seconds, peak = measure(path, spectra[:n])
            print(
                f"| {name} | {n} | {seconds:.2f} | {1000 * seconds / n:.2f} "
                f"| {peak / 2**20:.0f} | {peak / 2**10 / n:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
