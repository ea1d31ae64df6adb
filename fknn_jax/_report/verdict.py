"""What may be claimed of a validated model, in plain words."""

from typing import NamedTuple

import numpy as np

from fknn_jax._explanation.features import finding
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.validation import FEWEST, Validation
from fknn_jax._model.model import Model, training_of

RECURS = 0.6
"""The share of the folds in which a firm finding recurs."""
LEAST = 5
"""Its least RFI."""
MOST = 6


class Verdict(NamedTuple):
    headline: str
    sentences: list[str]
    found: bool
    firm: list[int]
    """Places among the features."""


def verdict_on(model: Model, validation: Validation) -> Verdict:
    cases = training_of(model).all_cases
    basis = _basis(cases, validation)
    if cases.second_most_groups < FEWEST:
        why = f"To judge a model takes two classes with {FEWEST} independent samples each."
        return Verdict("No finding: there are too few samples to tell.", [basis, why], False, [])
    if model.weak_signal or not _beats_guessing(cases, validation):
        why = "On samples that it had not seen, the model did not clearly beat guessing."
        if model.weak_signal:
            why = "The curves agree with the labels no better than with shuffled ones."
        rest = "That does not show that the classes are the same: more samples may tell."
        return Verdict(
            "No finding: these data do not tell the classes apart.", [why, basis, rest], False, []
        )

    pairs = enumerate(zip(validation.features, validation.recurrence, strict=True))
    firm = [i for i, (own, recurs) in pairs if own.named and own.rfi >= LEAST and recurs >= RECURS]
    what = "No single feature is firm: which ones carry the model changes with the sample."
    if firm:
        first = validation.features[firm[0]]
        what = f"The leading firm feature is “{first.name}”: {finding(first).words}."
    extent = "" if min(validation.accuracy, validation.balanced_accuracy) >= 0.9 else " in part"
    sentences = [_accuracy(validation), basis, what]
    return Verdict(f"The classes can be told apart{extent}.", sentences, True, firm[:MOST])


def _accuracy(found: Validation) -> str:
    sizes, (low, high) = found.confusion.sum(axis=1), found.interval
    words = (
        f"Of the cases that the model had not seen, it classed {found.accuracy:.1%} rightly "
        f"(95% interval {low:.0%} to {high:.0%}). Always naming the largest class would give "
        f"{sizes.max() / sizes.sum():.0%}."
    )
    recalls = np.where(sizes, found.confusion.diagonal() / np.maximum(sizes, 1), 1)
    if recalls.min() < found.accuracy - 0.1:
        words += f" It did worst on {found.classes[recalls.argmin()]}, with {recalls.min():.0%}."
    return words


def _basis(cases: Cases, found: Validation) -> str:
    n, fewest = found.confusion.sum(), found.groups_by_class.argmin()
    counted = f"{n} cases of {len(found.classes)} classes"
    words = f"This rests on {counted}, each taken as an independent sample."
    if cases.groups is not None:
        words = f"This rests on {found.groups} independent groups, with {counted}."
    if found.groups_by_class[fewest] < min(10, found.groups_by_class.max()):
        words += f" Only {found.groups_by_class[fewest]} of them hold {found.classes[fewest]}."
    return words


def _beats_guessing(cases: Cases, found: Validation) -> bool:
    """Whether the Brier score is below that of the class shares, by a t-test over the groups."""
    from scipy.special import stdtrit  # Slow to import.

    weights, truth = cases.weights / cases.weights.sum(), np.eye(cases.n_classes)[cases.codes]
    gains = ((weights @ truth - truth) ** 2 - (found.probabilities - truth) ** 2).sum(axis=1)
    errors = np.bincount(cases.group_codes, weights * (gains - weights @ gains))
    error = np.linalg.norm(errors) * np.sqrt(found.groups / (found.groups - 1))
    return bool(weights @ gains > stdtrit(found.groups - 1, 0.975) * error)
