"""Whether importance and explanations point at differences that were planted in real curves.

    python examples/benchmarks/planted.py PHONEME_FILE

A point is planted where the pattern reaches a tenth of its height, wherever it can be. The heights
give a test accuracy near 0.95.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from sets import background, peak, planted
from sklearn.metrics import average_precision_score

import fknn_jax as fk

DRAWS = 5
PATTERNS = {
    "a peak": lambda m, rng: 4.3 * peak(100),
    "two peaks": lambda m, rng: 3.4 * (peak(70) + peak(190)),
    "a ripple": lambda m, rng: 2.1 * np.sin(np.arange(256) * 2 * np.pi / 8) * peak(150, 7),
    "a moving peak": lambda m, rng: 8.0 * peak(rng.uniform(110, 140, m)),
}


def importance(curves, pattern, rng):
    split = planted(curves, lambda m: pattern(m, rng), rng)
    reach = np.abs(pattern(1000, rng)).max(axis=0)
    hit = np.flatnonzero(reach > reach.max() / 10)
    points = (
        np.convolve(np.isin(np.arange(256), hit), np.ones(3), "same") >= 2
    )  # With a ripple's zeros.
    model = split.fit()
    profile = fk.importance_along_grid(model)[0]
    accuracy = np.mean(fk.predict(model, split.new) == split.truth)
    return (
        profile[points].sum() / 100,
        average_precision_score(points, profile),
        accuracy,
        points.mean(),
    )


def contrast_found(curves, rng):
    """Check whether the leading contrast finds a planted peak or dip, its class and its size."""
    pattern = rng.choice([-4.3, 4.3]) * peak(rng.uniform(20, 236))[0]
    found = fk.features(planted(curves, lambda m: pattern, rng).fit())[0].contrast
    if found is None:
        return False, False
    height = pattern[int(found.position) - 1]
    truth = height if found.higher == 1 else -height
    right = found.derivative == 0 and truth > 0.43
    return right, right and found.interval[0] < truth < found.interval[1]


def claims_a_finding(curves, rng):
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model = planted(curves[:, :64], lambda m: 0, rng, n=40).fit()
        if not model.weak_signal:  # Otherwise the page never claims one.
            fk.report(model, page := Path(folder, "page.html"))
        return not model.weak_signal and "No finding" not in page.read_text("utf-8")


def dips_found(curves, rng):
    centres = rng.uniform(16, 240, 500)
    split = planted(curves, lambda m: -7.5 * peak(centres), rng)
    model, cases = split.fit(), np.flatnonzero(split.truth == 1)[:20]
    peaks = [fk.explain(model, split.new, case).along_grid[0].argmax() for case in cases]
    accuracy = np.mean(fk.predict(model, split.new) == split.truth)
    return np.mean(np.abs(peaks - centres[100 + cases]) <= 8), accuracy


if __name__ == "__main__":
    curves, rng, rows = background(sys.argv[1]), np.random.default_rng(0), []
    print("| Planted | Importance on it | Average precision | Accuracy | Share of the points |")
    for name, pattern in PATTERNS.items():
        rows.append(np.mean([importance(curves, pattern, rng) for _ in range(DRAWS)], axis=0))
        print("| {} | {:.0%} | {:.2f} | {:.3f} | {:.0%} |".format(name, *rows[-1]), flush=True)
    print("| Mean | {:.0%} | {:.2f} | {:.3f} | {:.0%} |".format(*np.mean(rows, axis=0)))
    found, accuracy = np.mean([dips_found(curves, rng) for _ in range(3)], axis=0)
    print(
        f"A dip anywhere (accuracy {accuracy:.3f}): along_grid peaks on it in {found:.0%} of cases"
    )
    right, covered = np.sum([contrast_found(curves, rng) for _ in range(40)], axis=0)
    print(
        f"Of 40 peaks the leading contrast is right for {right}, and covers the truth for {covered}"
    )
    claims = sum(claims_a_finding(curves, rng) for _ in range(40))
    print(f"Of 40 pages on noise, {claims} claim a finding")
