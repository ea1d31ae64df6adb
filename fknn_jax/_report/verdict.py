"""The conclusion at the top of the HTML report: whether the classes can be told apart, and how."""

from typing import NamedTuple

import numpy as np

from fknn_jax._explanation.features import finding
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.validation import MIN_GROUPS_PER_CLASS, Validation
from fknn_jax._model.model import Model, training_of

STABLE_RECURRENCE = 0.6
"""The report presents a feature as stable only if it is found again in at least this fraction of
the cross-validation folds.

A larger value drops real features from small studies. A smaller one reports chance findings.
"""
STABLE_MIN_RFI = 5
"""The report presents a feature as stable only if it has at least this percentage of the model's
weight.

A larger value drops real but minor features. A smaller one reports features that hardly matter.
"""
MAX_STABLE_FEATURES = 6
"""The largest number of features that the report describes and plots, to keep the page short."""


class Verdict(NamedTuple):
    """The conclusion of the HTML report, on whether and how a model tells the classes apart."""

    headline: str
    sentences: list[str]
    """The paragraphs that follow the report's headline and give the evidence for it."""
    has_finding: bool
    """Whether the sample is large enough and the model clearly beats guessing on held-out cases."""
    stable: list[int]
    """The indices into `Validation.features` of the features that are important enough, and are
    found again in enough folds, to be presented in the report."""


def verdict_on(model: Model, validation: Validation) -> Verdict:
    """Decide from a model's cross-validation whether the report may claim a finding, and word it.

    There is no finding if there are too few groups, if the fit's permutation test found a weak
    signal, or if the cross-validated Brier score is not significantly better than guessing.
    """
    cases = training_of(model).all_cases
    sample_size = _sample_size_text(cases, validation)
    if cases.second_most_groups < MIN_GROUPS_PER_CLASS:
        reason = (
            f"A model can be tested only if two classes have at least {MIN_GROUPS_PER_CLASS} "
            "independent samples each."
        )
        headline = "No finding: there are too few samples to tell."
        return Verdict(headline, [sample_size, reason], has_finding=False, stable=[])
    if model.weak_signal or not _beats_guessing(cases, validation):
        if model.weak_signal:
            reason = "The curves predict the true labels no better than randomly reassigned labels."
        else:
            reason = "On samples that it had not seen, the model did not clearly beat guessing."
        caveat = (
            "That does not prove that the classes are the same: more samples may separate them."
        )
        headline = "No finding: these data do not tell the classes apart."
        return Verdict(headline, [reason, sample_size, caveat], has_finding=False, stable=[])

    stable = [
        index
        for index, feature in enumerate(validation.features)
        if feature.named
        and feature.rfi >= STABLE_MIN_RFI
        and validation.recurrence[index] >= STABLE_RECURRENCE
    ]
    if stable:
        first = validation.features[stable[0]]
        leading = (
            "The most important feature that is found again in cross-validation is "
            f"“{first.name}”: {finding(first).description}."
        )
    else:
        leading = (
            "No single feature is stable: the model relies on different ones as the data vary."
        )
    if min(validation.accuracy, validation.balanced_accuracy) >= 0.9:
        headline = "The classes can be told apart."
    else:
        headline = "The classes can be told apart in part."
    sentences = [_accuracy_text(validation), sample_size, leading]
    return Verdict(headline, sentences, has_finding=True, stable=stable[:MAX_STABLE_FEATURES])


def _accuracy_text(validation: Validation) -> str:
    """State the cross-validated accuracy, and that of always predicting the largest class.

    The worst class is named too, if its accuracy is more than 10 points below the overall one.
    """
    sizes, (low, high) = validation.confusion.sum(axis=1), validation.interval
    text = (
        f"The model classified {validation.accuracy:.1%} of the cases correctly when it had not "
        f"seen them (95% interval {low:.0%} to {high:.0%}). Always choosing the largest class "
        f"would give {sizes.max() / sizes.sum():.0%}."
    )
    recalls = np.where(sizes, validation.confusion.diagonal() / np.maximum(sizes, 1), 1)
    if recalls.min() < validation.accuracy - 0.1:
        worst = validation.classes[recalls.argmin()]
        text += f" The model did worst on class {worst}, with {recalls.min():.0%} correct."
    return text


def _sample_size_text(cases: Cases, validation: Validation) -> str:
    """State the number of independent samples, and name the rarest class if it has very few."""
    counts, rarest = validation.groups_by_class, validation.groups_by_class.argmin()
    counted = f"{validation.confusion.sum()} cases of {len(validation.classes)} classes"
    if cases.groups is None:
        text = f"This rests on {counted}, each taken as an independent sample."
    else:
        text = f"This rests on {validation.groups} independent groups, with {counted}."
    if counts[rarest] < min(10, counts.max()):
        text += f" Class {validation.classes[rarest]} occurs in only {counts[rarest]} of them."
    return text


def _beats_guessing(cases: Cases, validation: Validation) -> bool:
    """Return whether the out-of-fold Brier score is significantly lower than that of predicting the
    class frequencies, by a one-sided t-test at 2.5% in which each group of cases counts once."""
    from scipy.special import stdtrit  # Slow to import.

    weights, truth = cases.weights / cases.weights.sum(), np.eye(cases.n_classes)[cases.codes]
    gains = ((weights @ truth - truth) ** 2 - (validation.probabilities - truth) ** 2).sum(axis=1)
    errors = np.bincount(cases.group_codes, weights * (gains - weights @ gains))
    error = np.linalg.norm(errors) * np.sqrt(validation.groups / (validation.groups - 1))
    return bool(weights @ gains > stdtrit(validation.groups - 1, 0.975) * error)
