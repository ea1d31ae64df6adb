"""Time and peak memory as the cases and the members grow. Each size runs in a fresh process.

Larger samples are phoneme curves drawn with replacement, plus noise of standard deviation 1.
"""

import multiprocessing
import re
import time
from pathlib import Path

import numpy as np
from timing import CompileClock, phoneme_from_arguments

import fknn_jax as fk


def measured(job):
    clock, start = CompileClock(), time.perf_counter()
    note = job()
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    seconds = time.perf_counter() - start
    return f"{seconds:.1f} s ({clock.seconds:.1f} s compiling), peak {peak:.2f} GiB{note}"


def many_cases(x, codes, n):
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(x), size=n)
    x = x[drawn] + rng.normal(size=(n, x.shape[1]))

    def job():
        fk.posteriors(fk.presets.phoneme(), x, codes[drawn], 5).block_until_ready()
        return ""

    return f"Posteriors at n = {n}: {measured(job)}"


def many_members(x, codes, p):
    drawn = np.random.default_rng(0).choice(len(x), 200, replace=False)
    x, codes = x[drawn], codes[drawn]
    scans = [fk.semimetrics.Scan(tau, 4) for tau in np.linspace(1, 256, p // 25)]
    ensemble = fk.ensemble(scans, k=(1, 3, 5, 11, 21), derivative=range(5))

    def job():
        model = fk.fit(x, codes, ensemble=ensemble, penalty=fk.Lasso(), select="aic")
        return f", {model.path.converged.sum()} of 50 lambdas converged"

    return f"Posteriors and path with {len(ensemble)} members at n = 200: {measured(job)}"


def long_curves(x, codes, length):
    """100 curves, each made of phonemes of one class laid end to end."""
    rng, y = np.random.default_rng(0), np.arange(100) % 2
    x = np.array(
        [x[rng.choice(np.flatnonzero(codes == g), length // 250), :250].ravel() for g in y]
    )
    return f"The default fit at T = {length}: {measured(lambda: fk.fit(x, y) and '')}"


if __name__ == "__main__":
    data = phoneme_from_arguments(__doc__)
    for task, size in [
        *((long_curves, length) for length in (2_000, 6_000, 20_000)),
        (many_members, 100_000),
        *((many_cases, n) for n in (4_500, 18_000, 45_000)),
    ]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(task, (*data, size)), flush=True)
