"""Whether stability selection keeps its bound, and finds differences planted in real curves.

    python examples/benchmarks/stability.py PHONEME_FILE [STUDIES [DESIGN ...]]

Each study has 60 curves of 64 points, the default fit and the default stability selection. With
groups, each of 30 samples is measured twice. A quantity is normal, with the standard deviation of a
class indicator. A peak is planted where it reaches a tenth of its height. It is found if a feature
of the model is selected whose window and segment both hold its centre. A selected feature is false
if its window or its segment has no planted point. Features that read the whole curve are false only
in noise.
"""

import re
import sys
import warnings

import numpy as np
from sets import background, peak

import fknn_jax as fk

CASES, POINTS, WIDTH, HEIGHT = 60, 64, 2.0, 4.3
REACH = WIDTH * np.sqrt(2 * np.log(10))
DESIGNS = {  # The number of peaks, the number of measurements of each sample, and the method.
    "A peak": (1, 1, fk.fit),
    "A peak, with groups": (1, 2, fk.fit),
    "Noise": (0, 1, fk.fit),
    "Noise, with groups": (0, 2, fk.fit),
    "A peak, for a quantity": (1, 1, fk.regress),
    "Noise, for a quantity": (0, 1, fk.regress),
}


def study(curves, n_peaks, replicates, fit, rng):
    """Return whether the peaks were found, the number of false selections, and the bound."""
    samples = np.arange(CASES) // replicates
    y, centres = samples % 2, rng.uniform(8, POINTS - 8, n_peaks)
    if fit is fk.regress:
        y = rng.normal(0, 0.5, CASES)[samples]
    x = curves[rng.permutation(len(curves))[samples], :POINTS]
    x = x + y[:, None] * HEIGHT * peak(centres, WIDTH).sum(axis=0)[:POINTS]
    if replicates > 1:
        x = x + 0.5 * rng.normal(size=x.shape)
    with warnings.catch_warnings(action="ignore", category=fk.WeakSignalWarning):
        model = fit(x, y, grid=np.arange(POINTS), groups=samples if replicates > 1 else None)
    result = fk.selection_frequency(model, int(rng.integers(2**31)), by="feature")

    found, false = set(), 0
    for row in np.flatnonzero(result.selected):
        named = [window(result.names[row]), window(result.candidates[row])]
        if result.rfi[row] and named[1]:
            found |= {centre for centre in centres if all(touches(w, centre, 0) for w in named)}
        false += not any(all(touches(w, centre, REACH) for w in named) for centre in centres)
    return len(found) == n_peaks, false, result.bound


def window(name):
    """The window in a feature's name, or None if it has none."""
    match = re.search(r"between (\d+) and (\d+)", name)
    return match and (float(match[1]), float(match[2]))


def touches(span, centre, reach):
    return not span or span[0] - reach <= centre <= span[1] + reach


if __name__ == "__main__":
    curves, studies = background(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 10
    print("| Planted | Studies | Found | With a false selection | Mean false selections | Bound |")
    for number, (name, design) in enumerate(DESIGNS.items()):
        if sys.argv[3:] and name not in sys.argv[3:]:
            continue
        rngs = (np.random.default_rng([number, draw]) for draw in range(studies))
        found, false, bound = np.array([study(curves, *design, rng) for rng in rngs]).T
        print(
            f"| {name} | {studies} | {int(found.sum()) if design[0] else ''} | {(false > 0).sum()} "
            f"| {false.mean():.2f} | {bound.max():.2f} |",
            flush=True,
        )
