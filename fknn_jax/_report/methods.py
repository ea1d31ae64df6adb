"""The report's methods paragraph, which describes a model's fit and validation for a paper."""

from collections.abc import Iterable
from dataclasses import fields

import jax
import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.kinds import has_joint_members, has_neighbours
from fknn_jax._ensemble.members import Member, distance_numbers
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.validation import AnyValidation
from fknn_jax._inspection.validation_result import MIN_GROUPS_PER_CLASS
from fknn_jax._inspection.validation_setup import setup_of
from fknn_jax._logit.penalties import Cats, ClassLasso, Lasso, Penalty, SparseCats
from fknn_jax._model.model import Model, is_regression, training_of
from fknn_jax._runtime.version import VERSION

CITATION = "Fuchs, Pößnecker and Tutz (2016)"
REFERENCE = (
    "Karen Fuchs, Wolfgang Pößnecker and Gerhard Tutz (2016). Classification of Functional Data "
    "with k-Nearest-Neighbor Ensembles by Fitting Constrained Multinomial Logit Models. "
    "arXiv:1612.04710."
)
COMPARED_BY: dict[type, str] = {
    sm.Eucl: "Euclidean distances between whole curves",
    sm.ShortEucl: "Euclidean distances on windows",
    sm.Scan: "Euclidean distances under Gaussian windows",
    sm.Points: "values at single points",
    sm.Mean: "means",
    sm.Jump: "jumps",
    sm.RelAreas: "relative areas",
    sm.Max: "maxima",
    sm.Min: "minima",
    sm.Sorted: "sorted values",
    sm.Spectrum: "Fourier magnitudes",
    sm.Spline: "fitted splines",
    sm.Fourier: "fitted Fourier series",
    sm.Dtw: "dynamic time warping",
    sm.Filters: "random convolution filters",
    sm.Correlation: "correlations between channels",
    sm.Pca: "principal component scores",
    sm.Pls: "partial least squares predictions",
    sm.Ridge: "ridge regression predictions",
    sm.Numeric: "numeric covariates",
    sm.Categorical: "categorical covariates",
}
"""What each built-in type of distance compares cases by, as worded in a paper's methods section."""
PENALTY_NAMES: dict[type, str] = {
    Lasso: "a lasso penalty",
    ClassLasso: "a class-specific lasso penalty",
    Cats: "a categorically structured (CATS) group lasso penalty",
    SparseCats: "a sparse CATS group lasso penalty",
}


def methods_paragraph(model: Model, validation: AnyValidation, test: AnyValidation | None) -> str:
    """Write a methods paragraph for a paper on the data, the fit, its cross-`validation`, any
    external `test` and the software versions."""
    cases = training_of(model).all_cases
    sentences = [*_data(cases), *_members(model), *_subsampling(model)]
    if model.penalty is None:
        sentences.append(_average(model))
    else:
        sentences += [*_logit(model, model.penalty), *_selection(model), *_test(model)]
    sentences += _validation(cases, validation, test)
    sentences.append(f"The analysis used fknn_jax {VERSION} with JAX {jax.__version__}.")
    return " ".join(sentences)


def listed(items: Iterable[object]) -> str:
    """Join `items` as in a sentence, such as "age, sex and batch"."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def sample_text(cases: Cases) -> str:
    """Count the cases and their groups, such as "60 cases from 20 independent groups"."""
    n = cases.present.sum()
    if cases.groups is None:
        return f"{n} cases, which were treated as independent"
    return f"{n} cases from {cases.n_groups} independent groups"


def _data(cases: Cases) -> list[str]:
    """Return sentences for a paper's methods on the number of training cases and their weights."""
    kind = "regression" if cases.response else f"classifier for {cases.n_classes} classes"
    sentences = [f"A {kind} was trained on {sample_text(cases)}."]
    if n_excluded := np.count_nonzero(~cases.present):
        sentences.append(f"Cases of weight 0 (n = {n_excluded}) were left out.")
    if cases.balanced:
        sentences.append("The cases were weighted to give each class the same total weight.")
    elif np.ptp(cases.weights[cases.present]):
        sentences.append("The cases had unequal weights in the likelihood.")
    return sentences


def _members(model: Model) -> list[str]:
    """Return sentences for a paper's methods on the ensemble's nearest-neighbour classifiers: what
    they compare, their preprocessing, and which cases were left out of their training votes."""
    training, everyone = training_of(model), model.ensemble.members
    members = [member for member in everyone if has_neighbours(member)]
    kinds = dict.fromkeys(type(member.semimetric) for member in members)
    compared = [
        COMPARED_BY.get(kind, f"the user-defined semi-metric {kind.__name__}") for kind in kinds
    ]
    ks = ", ".join(map(str, sorted({member.k for member in members})))
    parts, role = [], "estimator" if is_regression(model) else "classifier"
    if members:
        counted = f"{len(members)} k-nearest-neighbour {role}{'s' if len(members) > 1 else ''}"
        parts.append(f"{counted} (k = {ks}) that compared cases by {listed(compared)}")
    if len(members) < len(everyone):
        parts.append(f"{len(everyone) - len(members)} linear or Gaussian kernel ridge regressions")
    origin = ", the software's defaults," if training.recipe.automatic else ""
    sentences = [f"Its candidate members{origin} were {', and '.join(parts)}."]
    if steps := sorted({step for member in everyone for step in _preprocessing(member)}):
        sentences.append(f"Depending on the member, the preprocessing included {listed(steps)}.")
    if training.recipe.automatic and has_joint_members(model.ensemble):
        target = "response" if is_regression(model) else "class"
        sentences.append(
            f"Channels were preselected by rank tests of their relation to the {target}."
        )
    left_out = "that case" if training.all_cases.groups is None else "that case's whole group"
    sentences.append(f"The members' votes on each training case were computed without {left_out}.")
    return sentences


def _preprocessing(member: Member) -> list[str]:
    """Name an ensemble member's preprocessing of the curves, such as "first derivatives"."""
    order = {1: "first", 2: "second"}.get(member.derivative, "higher")
    steps = {
        "centring": member.centred,
        f"{order} derivatives": member.derivative > 0,
        "Savitzky–Golay smoothing": member.smoothing > 0,
        "standard normal variate scaling": member.scatter == "snv",
        "multiplicative scatter correction": member.scatter == "msc",
    }
    return [name for name, is_used in steps.items() if is_used]


def _subsampling(model: Model) -> list[str]:
    """Return sentences for a paper's methods on how a fit on many cases saved time: by keeping only
    some of the candidate distances, and by searching for neighbours in a sample of the cases."""
    population, sentences = training_of(model).population, []
    if population is None:
        return []
    distances = distance_numbers(model.ensemble)
    n_kept = len(set(distances[list(population.members)]))
    if n_kept <= distances.max():
        sentences.append(
            f"Of the {distances.max() + 1} distances, {n_kept} were preselected on subsamples."
        )
    if len(population.voters) < population.cases.present.sum():
        sentences.append(
            f"Neighbours were searched among a stratified sample of {len(population.voters)} cases."
        )
    return sentences


def _average(model: Model) -> str:
    """Return a sentence for a paper's methods on how a model without a logit gets its class
    probabilities: as a weighted mean of the ensemble's votes, or from one kernel-weighted vote."""
    if training_of(model).recipe.method == "simple":
        return (
            "The class probabilities were a mean of the votes, with nonnegative weights that "
            f"minimised the Brier score of these votes, as in the simple ensemble of {CITATION}."
        )
    return (
        "Neighbours were weighted by a quadratic kernel, and the one member whose votes had the "
        f"lowest Brier score was used, as in the kernel classifier that {CITATION} compare with."
    )


def _logit(model: Model, penalty: Penalty) -> list[str]:
    """Return sentences for a paper's methods on the logit that combines the ensemble's votes, its
    penalty, and any unpenalised covariates or offset."""
    training = training_of(model)
    recipe, cases = training.recipe, training.all_cases
    name = PENALTY_NAMES.get(type(penalty), f"the user-defined penalty {type(penalty).__name__}")
    parameters = [
        f"{field.name} parameter {getattr(penalty, field.name)}".removesuffix(".0")
        for field in fields(penalty)
        if field.name != "ridge" or penalty.ridge
    ]
    if parameters:
        name += f" ({', '.join(parameters)})"
    if cases.response:
        return [
            f"Adapting {CITATION} to a numeric response, the members' estimates were combined by "
            f"least squares with an intercept. Their weights were nonnegative and had {name}."
        ]
    kind = "sequential (continuation-ratio)" if recipe.ordinal else "multinomial"
    sentences = [
        f"Following {CITATION}, the votes were combined in a {kind} logit model "
        f"{'with' if recipe.intercept else 'without'} intercepts, whose weights were nonnegative "
        f"and had {name}."
    ]
    if cases.unpenalised:
        sentences.append(f"The model was adjusted for {listed(cases.unpenalised)}, unpenalised.")
    if cases.offset is not None:
        sentences.append(f"The covariate {cases.offset} was a fixed offset to the log odds.")
    return sentences


def _selection(model: Model) -> list[str]:
    """Return sentences for a paper's methods on how the ensemble members were selected: any
    screening, their penalty factors, and the choice of the penalty's strength lambda."""
    training, sentences = training_of(model), []
    recipe = training.recipe
    if recipe.screen and is_regression(model):
        sentences.append(
            "Each member's penalty grew with its left-out error, and the weights were afterwards "
            "rescaled to undo the penalty's shrinkage."
        )
    elif recipe.screen:
        sentences.append(
            "Members were screened by a score test of each, which excluded weak ones and raised "
            "the penalty of borderline ones."
        )
    if recipe.prefer_local:
        sentences.append("Members with wide windows were penalised more than narrow ones.")
    if (training.penalty_weights != 1).any():
        sentences.append("The analyst gave the members individual penalty factors.")
    if recipe.max_features:
        sentences.append(f"The number of features was limited to {recipe.max_features}.")
    by_folds = f"the {_score_name(model)} in {recipe.folds}-fold cross-validation"
    rules = {
        "share": f"fixed at {recipe.share:g} times the smallest value that excludes all members",
        "aic": "chosen by Akaike's information criterion",
        "bic": "chosen by the Bayesian information criterion",
        "cv": f"chosen by {by_folds}",
        "cv_1se": f"chosen by {by_folds}, with the one-standard-error rule",
    }
    rule = rules.get(training.chosen_by, "set by the analyst")
    sentences.append(f"The strength of the penalty was {rule} (λ = {model.lambda_:.3g}).")
    if recipe.relax < 1:
        sentences.append(
            f"The selected members were refitted with {recipe.relax:g} times that penalty."
        )
    sentences.append(
        f"The final model gave weight to {np.atleast_2d(model.coef).any(axis=0).sum()} of the "
        "members."
    )
    return sentences


def _test(model: Model) -> list[str]:
    """Return sentences for a paper's methods on the permutation test of whether the curves are
    related to the classes, its outcome, and any shrinkage of the log odds that followed."""
    training, sentences = training_of(model), []
    if training.recipe.test:
        question = f"were related to the {'response' if is_regression(model) else 'classes'}"
        if names := training.cases.unpenalised_names:
            question = f"added anything to {listed(names)}"
        sentences.append(
            f"Whether the curves {question} was judged by a sequential permutation test of the "
            "members' score statistics at the 5% level, which is skipped if a statistic lies far "
            f"beyond chance. The curves {'failed' if model.weak_signal else 'passed'} this check."
        )
    if model.shrinkage is not None and model.shrinkage < 1:
        part = "prediction" if is_regression(model) else "log odds"
        sentences.append(
            f"Because the signal was not clear, the members' part of the {part} was multiplied "
            f"by {model.shrinkage:.2g}."
        )
    return sentences


def _validation(cases: Cases, validation: AnyValidation, test: AnyValidation | None) -> list[str]:
    """Return sentences for a paper's methods on the cross-validation on the training `cases`, any
    external `test`, and how the performance measures and their intervals were computed."""
    n_folds = len(validation.feature_rfi)
    is_validated = bool(cases.response) or cases.second_most_groups >= MIN_GROUPS_PER_CLASS
    scheme = f"stratified {n_folds}-fold cross-validation"
    if setup_of(validation).named_folds:
        scheme = f"cross-validation over {n_folds} folds that the analyst defined"
    if cases.groups is not None:
        scheme += " with each group kept in one fold"
    sentences = ["There were too few independent samples for cross-validation."]
    if is_validated:
        sentences = [
            f"Performance was estimated by {scheme}. The whole fit was repeated without each fold, "
            "and the held-out predictions were pooled.",
            *_p_value(validation, "each with a new cross-validation"),
        ]
    test_set = None if test is None else setup_of(test).test_set
    if test is not None and test_set is not None:
        sentences += [
            f"The final model was applied unchanged to a test set of {sample_text(test_set)}.",
            *setup_of(test).cautions,
            *_p_value(test, "with the predictions held fixed"),
        ]
    elif not is_validated:
        return sentences
    sentences += _measures(cases)
    if is_validated:
        sentences.append(
            "Cross-validated intervals were widened to allow for the differences between the "
            "folds' fits."
        )
    return sentences


def _measures(cases: Cases) -> list[str]:
    """Return sentences for a paper's methods on the measures of performance and their intervals."""
    if cases.response:
        return [
            "The 95% confidence intervals use Student's t, with standard errors from the variation "
            "between independent samples, and for the RMSE on a log scale."
        ]
    sentences = ["Sensitivity and specificity refer to choosing the most probable class."]
    if cases.n_classes > 2:
        sentences.append("The AUC is the mean over each class against the rest.")
    return [
        *sentences,
        "The 95% confidence intervals are Wilson intervals with an effective sample size and "
        "Student's t. That size was estimated from the variation between independent samples, for "
        "the AUC from DeLong's placement values.",
    ]


def _score_name(model: Model | None) -> str:
    return "mean squared error" if model and is_regression(model) else "Brier score"


def _p_value(validation: AnyValidation, how: str) -> list[str]:
    """Return a list with a sentence on the test of the Brier score against permuted labels, or an
    empty list if there was no such test. `how` is the sentence's last clause."""
    if validation.p_value is None:
        return []
    setup = setup_of(validation)
    return [
        f"The {_score_name(setup.model)} was compared with those of {setup.permutations} "
        f"permutations of the labels, {how}."
    ]
