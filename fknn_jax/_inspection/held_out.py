"""Checking the two ways in which a user can choose the held-out cases of a validation: a label for
each training case that names its fold, and a test set.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.containers import check_same_order
from fknn_jax._inputs.covariates import Covariates, n_cases
from fknn_jax._inputs.labels import as_labels, check_spelling, codes_in, encode, read_groups
from fknn_jax._inputs.missing_codes import missing_code_caution
from fknn_jax._inputs.response import read_quantities


def read_folds(names: Any, cases: Cases) -> tuple[Int[np.ndarray, " n"], list[str]]:
    """Check the user's label for each training case's cross-validation fold, such as its site.

    It returns each case's fold number, in the sorted order of the labels and -1 for weight 0, and
    the text of a warning for each class that occurs in only one fold.
    """
    labels, present = as_labels(names, "folds", len(cases)), cases.present
    folds = np.full(len(cases), -1)
    distinct, folds[present] = encode(labels[present])
    check_spelling(distinct, "folds")
    names, classes = distinct.tolist(), cases.classes.values
    if len(names) < 2:
        raise ValueError(f"folds names a single fold, {names[0]!r}; at least two are needed")

    rows = np.flatnonzero(present)
    _, first, group = np.unique(cases.group_codes[rows], return_index=True, return_inverse=True)
    partners = rows[first[group]]
    is_split = folds[rows] != folds[partners]
    if is_split.any():
        one, other = partners[is_split][0], rows[is_split][0]
        raise ValueError(
            f"cases {one} and {other} are of one group, but in the folds {names[folds[one]]!r} and "
            f"{names[folds[other]]!r}, which would make the result optimistic; keep all groups "
            "whole"
        )

    if cases.response is not None:
        return folds, []
    counts = np.zeros((len(names), cases.n_classes), int)
    np.add.at(counts, (folds[present], cases.codes[present]), 1)
    remaining = counts.sum(axis=0) - counts
    has_one_class = np.count_nonzero(remaining, axis=1) < 2
    if has_one_class.any():
        fold = has_one_class.argmax()
        raise ValueError(
            f"outside the fold {names[fold]!r} all cases are of the class "
            f"{classes[remaining[fold].argmax()]!r}, so no model can be fitted without that fold; "
            "these data cannot tell a difference between classes from one between folds"
        )
    cautions = [
        f"The class {classes[code]!r} occurs only in the fold {names[fold]!r}, so the model that "
        "predicts its cases has never seen that class."
        for fold, code in np.argwhere((counts > 0) & (remaining == 0))
    ]
    return folds, cautions


def read_test_set(
    training: Cases, x: Any, y: Any, grid: Any, groups: Any
) -> tuple[Cases, list[str]]:
    """Check that a test set has the covariates and classes of the `training` cases, and return it
    with the texts of warnings if some of its cases are copies of training cases, or if its response
    has a code like -999.
    """
    check_same_order({"x": x, "y": y, "groups": groups})
    new = training.read_new(x, grid)
    n = n_cases(new)
    response = training.response and replace(training.response, values=read_quantities(y, n))
    codes = response.halves(np.ones(n, bool)) if response else _known_codes(y, n, training)
    cases = replace(
        training,
        x=new,
        codes=codes.astype(np.int32),
        weights=np.ones(n),
        present=np.ones(n, bool),
        groups=read_groups(groups, n),
        balanced=False,
        shared=None,
        response=response,
    )
    cautions = []
    if n_copies := _count_copies(new, training):
        cautions.append(
            f"The test set is not independent: {n_copies} of its {n} cases are identical to "
            "training cases, which makes its figures optimistic."
        )
    if response:
        cautions += missing_code_caution(response.values[:, None], cases.present, "the test's y")
    return cases, cautions


def _known_codes(y: Any, n: int, training: Cases) -> Int[np.ndarray, " n"]:
    """Return the index of each of `n` test labels among the classes of the `training` cases."""
    labels = as_labels(y, "y", n)
    try:
        return codes_in(labels, training.classes.array())
    except ValueError as error:
        raise ValueError(
            f"y has a class that the model does not know: {error}; correct the label, or leave "
            "those cases out"
        ) from None


def _count_copies(new: Covariates, training: Cases) -> int:
    """Return how many of the `new` cases have the same curves as a training case of positive
    weight.

    Values are compared in float32. Numbers and categories are ignored, since they often repeat.
    """
    names = [name for name in new if new[name].length > 1]
    if not names:
        return 0

    def fingerprints(x: Covariates, rows: np.ndarray) -> list[int]:
        return [hash(tuple(as_float32(x[n].values[row]).tobytes() for n in names)) for row in rows]

    def as_float32(values: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(values, np.float32)

    # Comparing a single point first spares a pass over all the curves of a large study.
    middle = new[names[0]].length // 2
    seen, unseen = (as_float32(x[names[0]].values[:, middle]) for x in (training.x, new))
    known = set(fingerprints(training.x, np.flatnonzero(np.isin(seen, unseen) & training.present)))
    return sum(found in known for found in fingerprints(new, np.flatnonzero(np.isin(unseen, seen))))
