"""Whether the fit notices replicates and confounders, and how often it warns on public data sets.

    python examples/benchmarks/referee.py DATA_FOLDER [--part replicates|confounder|warnings]

DATA_FOLDER holds phoneme.csv.gz and the folders lab, ucr and uea. In the first two parts the curves
are real and the labels are random, so there is nothing to find.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from sensors import uea
from sets import Split, background, lab, peak

import fknn_jax as fk
from fknn_jax import semimetrics as sm

STUDIES = 20
KINDS = {"replicates": "not be independent", "stuck": "sensor may be faulty"}


def caught(job):
    """Run `job`, and return its result with the warnings that it gave."""
    with warnings.catch_warnings(record=True, action="always") as found:
        return job(), [entry.message for entry in found]


def quick_fit(x, y, **options):
    """Fit one member on all channels. The warnings counted here do not depend on the members."""
    channels = len(x[0]) if np.ndim(x[0]) == 2 else 0
    members = fk.ensemble(sm.Eucl(), k=3, covariate=tuple(range(channels)) or 0)
    return fk.fit(x, y, ensemble=members, penalty=fk.Lasso(), **options)


def outcome(x, y):
    """Return whether undeclared replicates are warned of, validate at chance, or fool the fit."""
    if any(KINDS["replicates"] in str(said) for said in caught(lambda: quick_fit(x, y))[1]):
        return "warned"
    model = caught(lambda: fk.fit(x, y))[0]
    if model.weak_signal or fk.validate(model).interval[0] <= np.bincount(y).max() / len(y):
        return "at chance"
    return "fooled"


def replicates(folder):
    curves = background(folder / "phoneme.csv.gz")
    for copies, noise in ((3, 0), (2, 0.5), (3, 0.5), (3, 1)):
        counts = Counter()
        for rng in map(np.random.default_rng, range(STUDIES)):
            sample = rng.permutation(np.arange(60) // copies)
            x = rng.permutation(curves)[sample]
            counts[outcome(x + noise * x.std(axis=0) * rng.normal(size=x.shape), sample % 2)] += 1
        print(f"Phonemes, {copies} copies with noise of {noise} SD, shuffled: {dict(counts)}")
    for name in ("ftir_olive_oil", "nir_mayonnaise", "ms_maldi_bacteria", "bio_dti_ms"):
        with np.load(folder / "lab" / f"{name}.npz") as data:
            x, sample = data["x"], np.unique(data["groups"], return_inverse=True)[1]
        for order, n_studies in (("in the file's order", STUDIES), ("shuffled", STUDIES // 4)):
            counts = Counter()
            for rng in map(np.random.default_rng, range(n_studies)):
                y = (rng.permutation(sample.max() + 1) % 2)[sample]
                rows = rng.permutation(len(y)) if order == "shuffled" else np.arange(len(y))
                counts[outcome(x[rows], y[rows])] += 1
            print(f"{name}, {order}: {dict(counts)}", flush=True)


def confounder(folder):
    """A batch or an age goes with the class, and adds a peak to the curves."""
    curves = background(folder / "phoneme.csv.gz")[:, :64]
    for kind, height, n_studies in (
        ("batch", 0, STUDIES),
        ("age", 0, STUDIES),
        ("batch of groups", 0, STUDIES),
        ("batch", 5, STUDIES // 2),
    ):
        weak = []
        for rng in map(np.random.default_rng, range(n_studies)):
            sample = np.arange(60) // (2 if "groups" in kind else 1)
            y = np.arange(60) % 2
            term = y + rng.normal(size=60) if kind == "age" else y ^ (rng.random(60) < 0.2)
            x = (
                rng.permutation(curves)[:60]
                + (6 * term[:, None] * peak(20) + height * y[:, None] * peak(45))[:, :64]
            )
            covariates = {"curve": x[sample] + 0.5 * rng.normal(size=x.shape), "term": term[sample]}
            with warnings.catch_warnings(action="ignore"):
                model = fk.fit(
                    covariates,
                    y[sample],
                    groups=sample if "groups" in kind else None,
                    unpenalised=["term"],
                )
            weak.append(model.weak_signal)
        print(
            f"Given the {kind}, with a true peak of {height}: {sum(weak)} of {n_studies} weak",
            flush=True,
        )


def public_sets(folder):
    for path in sorted((folder / "lab").glob("*.npz")):
        split = next(lab(path))
        yield f"lab/{path.stem}", split
        if split.groups is not None:
            yield f"lab/{path.stem} without its groups", split._replace(groups=None)
    for path in sorted((folder / "ucr").glob("*/*_TRAIN.tsv*")):
        train, test = (fk.io.read(str(path).replace("TRAIN", part)) for part in ("TRAIN", "TEST"))
        yield f"ucr/{path.parent.name}", Split(train.x, train.y, test.x, test.y)
    for path in sorted((folder / "uea").glob("*.npz")):
        yield f"uea/{path.stem}", uea(path)


def count_warnings(folder):
    n_sets = n_new = 0
    for name, split in public_sets(folder):
        model, said = caught(lambda split=split: quick_fit(split.x, split.y, groups=split.groups))
        for kind, words in KINDS.items():
            for message in filter(lambda message, words=words: words in str(message), said):
                print(f"{name}: {kind}: {str(message).split('. ')[0]}")
        far = np.flatnonzero(fk.typicality(model, split.new, measure="distance") > 3)
        if len(far):
            print(f"{name}: outliers {far.tolist()} of {len(split.new)} new cases", flush=True)
        if "without" not in name:
            n_sets, n_new = n_sets + 1, n_new + len(split.new)
    print(f"{n_sets} sets, with {n_new} new cases")


PARTS = {"replicates": replicates, "confounder": confounder, "warnings": count_warnings}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=PARTS)
    arguments = parser.parse_args()
    for part in [arguments.part] if arguments.part else PARTS:
        PARTS[part](arguments.folder)
