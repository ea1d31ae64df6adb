"""The conclusion at the top of the HTML report: whether the classes can be told apart, and how."""

from typing import NamedTuple

import numpy as np

from fknn_jax._explanation.features import finding
from fknn_jax._fitting.cautions import PAIRING_ADVICE, cautions, is_paired
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.validation import AnyValidation
from fknn_jax._inspection.validation_result import MIN_GROUPS_PER_CLASS, Validation
from fknn_jax._inspection.validation_setup import setup_of
from fknn_jax._model.model import Model, training_of
from fknn_jax._report.methods import listed

STABLE_RECURRENCE = 0.6
"""The report presents a region of the curves that the model uses only if the refits in at least
this fraction of the cross-validation folds use it too.

A larger value drops real regions from small studies. A smaller one reports chance findings.
"""
STABLE_MIN_RFI = 5
"""The report presents a region of the curves only if the ensemble members that compare it have at
least this percentage of the model's weight.

A larger value drops real but minor regions. A smaller one reports regions that hardly matter.
"""
MAX_STABLE_FEATURES = 6
"""The most regions of the curves that the report describes and plots, to keep the page short."""
IN_DOUBT = "In doubt: the result may be an artefact of the data."


class Verdict(NamedTuple):
    """The conclusion of the HTML report, on whether and how a model tells the classes apart."""

    headline: str
    sentences: list[str]
    """The paragraphs that follow the report's headline and give the evidence for it."""
    has_finding: bool
    """Whether the sample is large enough and the model clearly beats guessing on held-out cases."""
    stable: list[int]
    """The regions of the curves that the report presents, as indices into `Validation.features`.
    They have enough of the model's weight, and are used again in enough cross-validation folds."""
    cautions: tuple[str, ...] = ()
    """Warnings about flaws of the data, such as undeclared replicates, that could make the classes
    seem easier to tell apart than they are."""


def verdict_on(model: Model, validation: Validation, test: Validation | None = None) -> Verdict:
    """Decide from a model's cross-`validation` whether the report may claim that the classes can be
    told apart, and word that conclusion.

    An external `test` of enough cases confirms the claim if the interval of its AUC lies above 0.5,
    since the AUC does not depend on the set's class frequencies. A suspected flaw of the data, such
    as undeclared replicates, turns the headline of any claim into "In doubt".
    """
    cases = training_of(model).all_cases
    verdict, doubts = _cross_validated(model, validation), cautions(cases)
    doubts += setup_of(validation).cautions
    claims = verdict.has_finding
    test_set = None if test is None else setup_of(test).test_set
    if test is not None and test_set is not None:
        doubts += setup_of(test).cautions
        evidence = _test_set_text(test)
        if test_set.second_most_groups < MIN_GROUPS_PER_CLASS:
            evidence += (
                " That set has too few samples of two classes to confirm or refute a finding."
            )
        elif test.auc_interval[0] <= 0.5:
            evidence += " That AUC is not clearly better than guessing."
            if claims:
                claims = False
                verdict = verdict._replace(headline="The test set does not confirm the finding.")
        elif claims:
            verdict = verdict._replace(headline=_headline(test))
        elif not cases.unpenalised_names and not setup_of(test).cautions:
            claims = True
            verdict = verdict._replace(headline="Only the test set shows a difference.")
        verdict = verdict._replace(sentences=[evidence, *verdict.sentences])
    if claims and doubts:
        verdict = verdict._replace(headline=IN_DOUBT)
    return verdict._replace(cautions=tuple(doubts))


def _cross_validated(model: Model, validation: Validation) -> Verdict:
    """Conclude from a model's cross-validation alone whether the classes can be told apart.

    That is not claimed if there are too few independent groups of cases, if the fit found the true
    labels no more predictable than permuted ones, or if the cross-validated Brier score is not
    significantly better than guessing.
    """
    training = training_of(model)
    cases = training.all_cases
    sample_size = _sample_size_text(cases, validation)
    terms = listed(cases.unpenalised_names) if cases.unpenalised_names else ""
    if cases.second_most_groups < MIN_GROUPS_PER_CLASS:
        reason = (
            f"A model can be tested only if two classes have at least {MIN_GROUPS_PER_CLASS} "
            "independent samples each."
        )
        headline = "No finding: there are too few samples to tell."
        return Verdict(headline, [sample_size, reason], has_finding=False, stable=[])
    advice = [f"{PAIRING_ADVICE}."] if is_paired(cases) else []
    if model.weak_signal and terms:
        reason = (
            f"Given {terms}, the curves predict the labels no better than chance. The model's "
            "accuracy below is therefore no evidence about the curves."
        )
        caveat = "More samples may still show that the curves add something."
        headline = f"No finding: the curves add nothing to {terms}."
        sentences = [reason, sample_size, caveat, *advice]
        return Verdict(headline, sentences, has_finding=False, stable=[])
    if model.weak_signal or not _beats_guessing(cases, validation):
        if model.weak_signal:
            reason = "The curves predict the true labels no better than randomly reassigned labels."
        else:
            reason = "In cross-validation, the model did not clearly beat guessing."
        caveat = (
            "That does not prove that the classes are the same: more samples may separate them."
        )
        headline = "No finding: these data do not tell the classes apart."
        sentences = [reason, sample_size, caveat, *advice]
        return Verdict(headline, sentences, has_finding=False, stable=[])

    stable, leading = stable_features(validation)
    sentences = [_accuracy_text(validation), sample_size, leading]
    if terms:
        addition = "Whether the curves add anything was not tested."
        if training.recipe.test:
            addition = "The fit's test against chance found that the curves add something."
        sentences.insert(1, f"These figures include what {terms} can tell. {addition}")
    return Verdict(_headline(validation), sentences, has_finding=True, stable=stable)


def stable_features(validation: AnyValidation) -> tuple[list[int], str]:
    """Return the indices of the features that the report presents, and a sentence on the first."""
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
    return stable[:MAX_STABLE_FEATURES], leading


def _headline(validation: Validation) -> str:
    """Return the report's headline for a model that beats guessing: the classes can be told apart,
    or only "in part" if the accuracy or the balanced accuracy is below 90%."""
    if min(validation.accuracy, validation.balanced_accuracy) >= 0.9:
        return "The classes can be told apart."
    return "The classes can be told apart in part."


def _auc_text(validation: Validation) -> str:
    low, high = validation.auc_interval
    name = "mean AUC" if len(validation.classes) > 2 else "AUC"
    return f"The {name} was {validation.auc:.2f} (95% interval {low:.2f} to {high:.2f})."


def _test_set_text(test: Validation) -> str:
    """State the accuracy and the AUC on an external test set."""
    low, high = test.interval
    text = (
        f"On a test set of {len(test.y)} cases, the model classified {test.accuracy:.1%} correctly "
        f"(95% interval {low:.0%} to {high:.0%})."
    )
    return text if np.isnan(test.auc) else f"{text} {_auc_text(test)}"


def _accuracy_text(validation: Validation) -> str:
    """State the cross-validated accuracy and AUC, and the accuracy of choosing the largest class.

    The worst class is named too, if its accuracy is more than 10 points below the overall one.
    """
    sizes, (low, high) = validation.confusion.sum(axis=1), validation.interval
    text = (
        f"In cross-validation, the model classified {validation.accuracy:.1%} of the cases "
        f"correctly (95% interval {low:.0%} to {high:.0%}). Always choosing the largest class "
        f"would give {sizes.max() / sizes.sum():.0%}. {_auc_text(validation)}"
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
    """Return whether the Brier score on the held-out `cases` is significantly lower than that of
    predicting their class frequencies, by a one-sided t-test at 2.5% with each group of cases as
    one sample."""
    from scipy.special import stdtrit  # Slow to import.

    weights, truth = cases.weights / cases.weights.sum(), np.eye(cases.n_classes)[cases.codes]
    gains = ((weights @ truth - truth) ** 2 - (validation.probabilities - truth) ** 2).sum(axis=1)
    errors = np.bincount(cases.group_codes, weights * (gains - weights @ gains))
    error = np.linalg.norm(errors) * np.sqrt(validation.groups / (validation.groups - 1))
    return bool(weights @ gains > stdtrit(validation.groups - 1, 0.975) * error)
