"""Accuracy and trust on a folder of laboratory sets, each with three folds.

    python examples/benchmarks/lab.py FOLDER [--trust]

FOLDER holds NAME.npz and peers.csv, with a column `tuned`. `--trust` adds `validate`,
`predict_set`, and `typicality` with each class withheld in turn.
"""

import argparse
import csv
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from sets import lab
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score

import fknn_jax as fk

TOO_FEW_GROUPS = "bio_mco_calcium"
"""The set that has too few groups to count in the mean accuracy."""


def accuracy(split, model):
    chances, few = fk.predict_proba(model, split.new), split.fit(max_features=5)
    shares = np.tile(np.mean(split.y[:, None] == model.classes, axis=0), (len(chances), 1))
    return {
        "default": np.mean(fk.predict(model, split.new) == split.truth),
        "five features": np.mean(fk.predict(few, split.new) == split.truth),
        "filters": sum(feature.rfi for feature in fk.features(model) if not feature.named) / 100,
        "Brier": fk.brier_score(split.truth, chances, model.classes),
        "Brier of shares": fk.brier_score(split.truth, shares, model.classes),
        "weak": model.weak_signal,
        "rows for 80%": np.searchsorted(
            np.cumsum([feature.rfi for feature in fk.features(model)]), 80
        )
        + 1,
    }


def trust(split, model):
    sets = fk.predict_set(model, split.new, 0.9)
    ours, residuals, nearest = np.mean([withheld(split, label) for label in model.classes], axis=0)
    return {
        "validate": fk.validate(model).accuracy,
        "coverage": sets[split.truth[:, None] == model.classes].mean(),
        "set size": sets.sum(axis=1).mean(),
        "false alarms": np.mean(fk.typicality(model, split.new) <= 0.05),
        "typicality": ours,
        "PCA residuals": residuals,
        "nearest": nearest,
    }


def withheld(split, label):
    """Three AUROCs for telling a class that is not among the training cases."""
    known = split.y != label
    x, groups = split.x[known], None if split.groups is None else split.groups[known]
    # Typicality uses neither members nor labels, and two-class sets have only one class left.
    members = fk.ensemble(fk.semimetrics.Eucl(), k=1)
    model = fk.fit_kernel(
        x, np.arange(len(x)) % 2, ensemble=members, grid=split.grid, groups=groups
    )
    pca = PCA(0.95).fit(x)
    scores = [
        -fk.typicality(model, split.new),
        np.linalg.norm(split.new - pca.inverse_transform(pca.transform(split.new)), axis=1),
        cdist(split.new, x).min(axis=1),
    ]
    return [roc_auc_score(split.truth == label, score) for score in scores]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trust", action="store_true")
    options = parser.parse_args()
    peers = csv.DictReader((options.folder / "peers.csv").read_text().splitlines())
    table, needed = {}, []
    for name, tuned in ((row["dataset"], float(row["tuned"])) for row in peers):
        rows, sizes = [], []
        for split in lab(options.folder / f"{name}.npz"):
            model = split.fit()
            rows.append(accuracy(split, model) | (trust(split, model) if options.trust else {}))
            sizes.append(len(split.truth))
        needed += [row["rows for 80%"] for row in rows if not row["weak"]]
        pooled = {key: np.average([row[key] for row in rows], weights=sizes) for key in rows[0]}
        table[name] = {"tuned": tuned} | pooled
        if len(table) == 1:
            print("| Set |", " | ".join(table[name]), "|")
        print(
            f"| {name} |",
            " | ".join(f"{value:.3f}" for value in table[name].values()),
            "|",
            flush=True,
        )
    print(f"Rows for 80% of the weight: median {np.median(needed):g}, most {max(needed)}")
    for title, skipped in [("Mean", None), (f"Mean without {TOO_FEW_GROUPS}", TOO_FEW_GROUPS)]:
        means = np.mean([[*row.values()] for name, row in table.items() if name != skipped], axis=0)
        print(f"| {title} |", " | ".join(f"{value:.4f}" for value in means), "|")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        main()
