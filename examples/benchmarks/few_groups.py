"""Whether warnings, intervals, sets and probabilities hold with few groups and a rare class.

    python examples/benchmarks/few_groups.py [--studies N] [--default]
        [--signals weak clear] [--groups 12 40] [--shares 0.5]

A study has 120 simulated curves in 6, 12 or 40 groups, and its truth is 3,000 curves from new
groups. In every other study the class belongs to the group, as a diagnosis does; in the rest it
varies within groups. The signal is absent, weak or clear. For speed the members are 15 windows with
three k each; `--default` takes the default's. `--signals`, `--groups` and `--shares` select the
cells to run. An interval's figure is the share of studies in which it covers the truth.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
from sklearn.metrics import roc_auc_score

import fknn_jax as fk

N, T, NEW = 120, 48, 3000
HEIGHTS = {"none": 0.0, "weak": 1.0, "clear": 3.0}
WINDOWS = fk.ensemble(
    [fk.semimetrics.ShortEucl(a, a + 5, 64) for a in range(1, T - 4, 3)], k=(3, 5, 11)
)


def curves(y, groups, height, rng):
    """Groups differ from each other by more than their curves do."""

    def smooth(n):
        noise = rng.normal(size=(n, T + 3))
        return sum(noise[:, i : i + T] for i in range(4)) / 2

    peak = np.exp(-(((np.arange(T) - 20) / 3) ** 2))
    return (
        0.9 * smooth(groups.max() + 1)[groups] + 0.45 * smooth(len(y)) + height * np.outer(y, peak)
    )


def design(n_groups, share, whole, rng):
    """Return labels and groups. If `whole` is true, each group holds a single class."""
    y = 1 * (np.arange(N) < share * N)
    if not whole:
        return rng.permutation(y), np.arange(N) % n_groups
    n_rare = max(round(share * n_groups), 2)
    return y, np.where(y, np.arange(N) % n_rare, n_rare + np.arange(N) % (n_groups - n_rare))


def study(n_groups, share, signal, seed, members):
    rng = np.random.default_rng([n_groups, int(100 * share), int(HEIGHTS[signal]), seed])
    y, groups = design(n_groups, share, seed % 2, rng)
    truth = 1 * (np.arange(NEW) < share * NEW)
    x, new = (
        curves(y, groups, HEIGHTS[signal], rng),
        curves(truth, np.arange(NEW), HEIGHTS[signal], rng),
    )
    warnings.simplefilter("ignore")
    model = fk.fit(x, y, groups=groups, ensemble=members, key=seed)
    chances = fk.predict_proba(model, new)
    found = {
        "warned": model.weak_signal,
        "Brier": fk.brier_score(truth, chances) / (share - share**2),
    }
    if signal == "none":
        return found
    validation = fk.validate(model)
    (low, high), (auc_low, auc_high) = validation.interval, validation.auc_interval
    pooled, each = (
        fk.predict_set(model, new, per_class=by_class)[np.arange(NEW), truth]
        for by_class in (False, True)
    )
    return found | {
        "interval": low <= np.mean(chances.argmax(axis=1) == truth) <= high,
        "width": high - low,
        "AUC interval": auc_low <= roc_auc_score(truth, chances[:, 1]) <= auc_high,
        "AUC width": auc_high - auc_low,
        "sets": pooled.mean(),
        "common class": each[truth == 0].mean(),
        "rare class": each[truth == 1].mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--default", action="store_true")
    parser.add_argument("--signals", nargs="+", default=[*HEIGHTS], choices=HEIGHTS)
    parser.add_argument("--groups", nargs="+", type=int, default=[6, 12, 40])
    parser.add_argument("--shares", nargs="+", type=float, default=[0.5, 0.05])
    options = parser.parse_args()
    members = None if options.default else WINDOWS
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for signal, n_groups, share in product(options.signals, options.groups, options.shares):
            jobs = [
                pool.submit(study, n_groups, share, signal, seed, members)
                for seed in range(options.studies)
            ]
            rows = [job.result() for job in jobs]
            means = ", ".join(f"{key} {np.mean([row[key] for row in rows]):.3f}" for key in rows[0])
            print(f"{signal}, {n_groups} groups, share {share}: {means}", flush=True)


if __name__ == "__main__":
    main()
