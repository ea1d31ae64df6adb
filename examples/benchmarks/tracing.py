"""Whole fits under `jit` and `vmap`, against the same fits outside a trace.

    python examples/benchmarks/tracing.py FILE

FILE is the phoneme data. Compiling is shown apart, except in the last part, which is about it.
"""

import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
from timing import alternate, phoneme_from_arguments

import fknn_jax as fk

ENSEMBLE = fk.presets.phoneme()
RIDGES = np.array([0.0, 0.1, 1.0, 10.0], np.float32)
FIRST_FIT = """
import sys, time, jax, numpy as np, fknn_jax as fk
x, codes = np.load("x.npy"), np.load("codes.npy")
def job(x, codes):
    return fk.fit(x, codes, n_classes=int(sys.argv[2]))
start = time.perf_counter()
assert jax.block_until_ready((jax.jit(job) if sys.argv[1] == "jit" else job)(x, codes)).converged
print(time.perf_counter() - start)
"""


def compare(title, function, values, rounds):
    """Time `function` over the values, in one `vmap` and in a Python loop."""
    mapped = jax.jit(jax.vmap(function))
    found = alternate(
        {
            "loop": lambda: np.array([function(value) for value in values]),
            "vmap": lambda: np.asarray(mapped(values)),
        },
        rounds,
    )
    (_, loop, expected), (first, vmap, result) = found["loop"], found["vmap"]
    print(
        f"{title}: loop {loop:.2f} s, vmap {vmap:.2f} s after {first - vmap:.0f} s of compiling, "
        f"ratio {loop / vmap:.2f}; log-likelihoods within {abs(result / expected - 1).max():.0e}",
        flush=True,
    )


def labellings(x, codes, n_classes):
    rng = np.random.default_rng(0)
    values = np.stack([codes] + [rng.permutation(codes) for _ in range(99)])

    def loglik(labels):
        model = fk.fit(x, labels, n_classes=n_classes, ensemble=ENSEMBLE, penalty=fk.Lasso())
        return model.path.loglik

    compare(f"100 labellings of {len(x)} curves, {n_classes} classes", loglik, values, 2)


def ridges(x, codes):
    w = np.asarray(fk.posteriors(ENSEMBLE, x, codes, 5))
    lambdas = float(fk.lambda_max(w, codes, fk.Cats())) * np.geomspace(1, 0.01, 50)
    w = jax.device_put(w)

    def path(ridge):
        return fk.fit_path(w, codes, lambdas, fk.Cats(ridge)).loglik

    def fit(ridge):
        return fk.fit(x, codes, ensemble=ENSEMBLE, penalty=fk.Cats(ridge), select="bic").path.loglik

    compare(f"Four ridges of a Cats path on {len(x)} curves", path, RIDGES, 5)
    compare("The same as whole fits", fit, RIDGES, 3)


def first_fit(x, codes, n_classes):
    """Time the first default fit, eager and under `jit`, in fresh processes with no cache."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/x.npy", x)
        np.save(f"{folder}/codes.npy", codes)
        eager, traced = (
            float(
                subprocess.check_output(
                    [sys.executable, "-c", FIRST_FIT, how, str(n_classes)],
                    cwd=folder,
                    env=os.environ | {"FKNN_CACHE_DIR": ""},
                )
            )
            for how in ("eager", "jit")
        )
    print(
        f"The first default fit on {len(x)} curves: {eager:.1f} s, and {traced:.1f} s under jit, "
        f"ratio {traced / eager:.2f}"
    )


if __name__ == "__main__":
    x, codes = phoneme_from_arguments(__doc__)
    x, order = x.astype(np.float32), np.random.default_rng(0).permutation(len(codes))
    five, two = order[:150], order[codes[order] < 2][:150]
    labellings(x[two], codes[two], 2)
    labellings(x[five], codes[five], 5)
    ridges(x[five], codes[five])
    ridges(x[order[:750]], codes[order[:750]])
    first_fit(x[two[:60]], codes[two[:60]], 2)
    first_fit(x[five], codes[five], 5)
