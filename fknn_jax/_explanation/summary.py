"""The printed form of a model: a few lines on how it was fitted, and a table of what it uses."""

from dataclasses import fields
from typing import Any

import numpy as np

from fknn_jax._ensemble.members import describe_member, distance_numbers
from fknn_jax._explanation.features import ModelFeature, feature_table, features
from fknn_jax._explanation.pair_findings import hardest_pair_sentence, pair_sentence
from fknn_jax._explanation.pairs import read_pair
from fknn_jax._explanation.shares import percentages
from fknn_jax._explanation.terms import describe_terms
from fknn_jax._fitting.cautions import weak_signal_text
from fknn_jax._model.model import Model, print_models_with, training_of
from fknn_jax._runtime.tables import Document, Table, as_text

DEFAULT_ROWS = 5
"""The number of ensemble members listed when a model is printed. If regions of the curves are
listed instead, up to this many are all shown, and there are never more than twice as many."""
PRINTED_PERCENT = 80
"""A printed model lists the regions of the curves that it uses, most important first, until they
hold this percentage of its weight.

A larger value adds minor regions that are often noise, and a smaller one hides real findings.
"""


def summary(
    model: Model, top: int = 10, *, by: str | None = None, pair: tuple[Any, Any] | None = None
) -> str:
    """Describe how a model was fitted, and tabulate what it relies on most.

    The table lists either single ensemble members or features, which are the named regions of the
    curves that the model uses, such as "slope between 2 and 5".

    Args:
        model: A fitted model.
        top: The largest number of features or members to list.
        by: "feature" lists named groups of members. "member" lists single members as the paper
            does, each with an ID that is its index in `model.ensemble.members` plus one. By default
            features are listed if the model has the default ensemble or `max_features`.
        pair: The labels of two classes. The text then says how those two differ, or that no
            difference was found, and lists `features(model, pair=pair)`.

    Returns:
        The text to print.
    """
    if pair is None:
        return as_text(describe(model, top, by))
    if by is not None and not lists_features(model, by):
        raise ValueError('a pair of classes is described by feature, so omit by="member"')
    return as_text(_describe_pair(model, top, pair))


def lists_features(model: Model, by: str | None) -> bool:
    """Return whether a table or plot of a model should list the named regions of the curves that it
    uses (its "features"), rather than single ensemble members.

    `by` is "feature", "member" or None. None means features if the model was fitted with the
    default ensemble or with `max_features`.
    """
    if by not in (None, "feature", "member"):
        raise ValueError(f'by must be "feature" or "member", not {by!r}')
    recipe = training_of(model).recipe
    if by:
        return by == "feature"
    return recipe.automatic or bool(recipe.max_features)


def describe(model: Model, top: int | None = None, by: str | None = None) -> Document:
    """Return the lines and the table that summarise a model when it is printed.

    The table has `top` rows. It lists named regions of the curves if `by` is "feature", single
    ensemble members if it is "member", and by default what suits the model. If `top` is None, it
    lists the regions that hold most of the weight, or the five leading members.
    """
    rfi, lines = (
        percentages(model).sum(axis=0),
        _opening_lines(model) + _reference_class_lines(model),
    )
    lines += _signal_lines(model)
    if model.weak_signal and by is None:
        return lines + describe_terms(model)
    footer: Document = []
    shown: tuple[ModelFeature, ...] = ()
    if lists_features(model, by):
        ranked = features(model)
        lines.append(_feature_count_line(ranked))
        top = _default_feature_rows(ranked) if top is None else top
        table = feature_table(ranked, top) if ranked and top > 0 else None
        shown = ranked[:top]
    else:
        lines.append(
            f"{np.count_nonzero(rfi)} of {len(rfi)} members have weight{_at_lambda(model)}"
        )
        if top is None and rfi.any():
            leading = (f"{feature.name} ({feature.rfi:.0f}%)" for feature in features(model)[:2])
            footer.append(f"Leading features: {'; '.join(leading)}")
        top = DEFAULT_ROWS if top is None else top
        table = _member_table(model, rfi, top) if rfi.any() and top > 0 else None
    if table and by != "member":
        hardest = hardest_pair_sentence(model, shown)
        footer += [hardest] if hardest else []
    if top > 0:
        footer += describe_terms(model)
    if model.at_grid_end:
        end = "first" if model.lambda_ == np.max(model.path.lambdas) else "last"
        lines.append(
            f"Note: the {end} lambda of the grid was chosen; a better one may lie beyond it."
        )
    if failed := np.count_nonzero(~np.asarray(model.path.converged)):
        lines.append(f"Note: {failed} lambdas of the path did not converge.")
    return [*lines, table, *footer] if table else lines + footer


print_models_with(describe)


def _describe_pair(model: Model, top: int, pair: tuple[Any, Any]) -> Document:
    """Return the lines that say how two classes differ, with a table of the `top` regions of the
    curves that do most to separate them."""
    codes, lines = read_pair(model, pair), _opening_lines(model) + _signal_lines(model)
    if model.weak_signal:
        return lines
    ranked = features(model, pair=pair)
    first, second = model.classes[list(codes)]
    lines.append(f"Classes {first} and {second}: {pair_sentence(model, codes)}.")
    if ranked and top > 0:
        lines.append(
            "Features for this pair (RFI: share of the gap between the two classes' votes)"
        )
        lines.append(feature_table(ranked, top))
    return lines


def _opening_lines(model: Model) -> Document:
    """Return the lines that name a model's method, cases and classes, and any subsampling."""
    labels = [str(label) for label in model.classes]
    shown = ", ".join(labels if len(labels) <= 8 else [*labels[:7], "…"])
    n = int(np.count_nonzero(training_of(model).all_cases.weights))
    first = f"{_method_name(model)} on {n} cases of {len(labels)} classes ({shown})"
    if response := training_of(model).all_cases.response:
        digits = 4 + int(np.log10(abs(response.lowest) / response.range + 1))
        ends = f"{response.lowest:.{digits}g} to {response.lowest + response.range:.{digits}g}"
        first = f"{_method_name(model)} on {n} cases, with a response from {ends}"
    return [first, *subsampling_lines(model)]


def _signal_lines(model: Model) -> Document:
    """Return a list with a warning line if the curves predict the labels no better than chance, or
    if doubt about that made the fit shrink its log odds. Otherwise the list is empty."""
    cases = training_of(model).cases
    if model.weak_signal:
        given = ["the unpenalised terms"] if cases.unpenalised else []
        if cases.offset is not None:
            given.append("the offset")
        reason = (
            f"the curves do not add anything to {' and '.join(given)}"
            if given
            else weak_signal_text(cases)
        )
        return [f"Weak signal: {reason}. No feature can be trusted."]
    if model.shrinkage is not None and model.shrinkage < 1:
        return [
            "The signal is uncertain, so the probabilities are made less extreme (log odds "
            f"multiplied by {model.shrinkage:.2f})."
        ]
    return []


def _feature_count_line(ranked: tuple[ModelFeature, ...]) -> str:
    """Return the line above the table of the regions of the curves that a model uses. It counts
    them, and explains that the column "RFI" is their share of the model's weight."""
    counted = "1 feature is" if len(ranked) == 1 else f"{len(ranked)} features are"
    line = f"{counted} used (RFI: share of the model's weight)"
    if unnamed := sum(feature.rfi for feature in ranked if not feature.named):
        line += f"; random filters have {unnamed:.0f}%"
    return line


def _reference_class_lines(model: Model) -> Document:
    """Return a line that names the reference class (the last class), in a list.

    The list is empty if neither the fit nor its coefficients depend on the choice of reference.
    """
    training, start = training_of(model), f"The reference class is {model.classes[-1]}"
    if training.recipe.ordinal or model.penalty is None:
        return []
    if model.penalty.per_class:
        return [f"{start}: each other class has its own weights against it."]
    if training.cases.unpenalised_names:
        return [f"{start}: unpenalised covariates and offsets act on the log odds against it."]
    return []


def _default_feature_rows(ranked: tuple[ModelFeature, ...]) -> int:
    """Return how many regions of the curves a printed model lists at most: all if there are few,
    and otherwise enough to hold `PRINTED_PERCENT` of the weight, up to twice `DEFAULT_ROWS`."""
    if len(ranked) <= DEFAULT_ROWS:
        return DEFAULT_ROWS
    cumulative = np.cumsum([feature.rfi for feature in ranked])
    needed = int(np.searchsorted(cumulative, PRINTED_PERCENT)) + 1
    return min(needed, 2 * DEFAULT_ROWS)


def subsampling_lines(model: Model) -> list[str]:
    """Return a list with one line on what a fit on a large training set kept to save time: how many
    of the candidate distances between curves, and how many cases as possible neighbours.

    The list is empty if the fit kept everything.
    """
    training = training_of(model)
    population = training.population
    if not population:
        return []
    distances, parts = distance_numbers(model.ensemble), []
    n_distances, n_kept = distances.max() + 1, len(set(distances[list(population.members)]))
    if n_kept < n_distances:
        parts.append(f"{n_kept} of {n_distances} distances were preselected on samples")
    if len(population.voters) < np.count_nonzero(training.all_cases.weights):
        parts.append(f"{len(population.voters)} of the cases vote")
    if not parts:
        return []
    return [f"Subsampled with key {training.recipe.seed}: {'; '.join(parts)}"]


def _member_table(model: Model, rfi: np.ndarray, top: int) -> Table:
    """Tabulate the `top` ensemble members with the largest percentages `rfi` of the model's weight,
    and sum up the others in a last row."""
    order = np.argsort(-rfi, kind="stable")[: np.count_nonzero(rfi)]
    rows = [(str(i + 1), f"{rfi[i]:.2f}%", describe_member(model.ensemble, i)) for i in order[:top]]
    if len(order) > top:
        rows.append(("", f"{rfi[order[top:]].sum():.2f}%", f"{len(order) - top} others"))
    return Table(("    ID", "   RFI", "member"), rows)


def _method_name(model: Model) -> str:
    """Name the kind of model and its penalty, such as "Multinomial logit with Lasso(ridge=10)"."""
    recipe, penalty = training_of(model).recipe, model.penalty
    if penalty is None:
        return "Simple ensemble" if recipe.method == "simple" else "Kernel classifier"
    if len(fields(penalty)) > 1:  # It has parameters besides the ridge.
        name = str(penalty)
    elif penalty.ridge:
        name = f"{type(penalty).__name__}(ridge={penalty.ridge:g})"
    else:
        name = type(penalty).__name__
    if recipe.method == "least_squares":
        return f"Regression with {name}"
    return f"{'Sequential' if recipe.ordinal else 'Multinomial'} logit with {name}"


def _at_lambda(model: Model) -> str:
    """Return text such as " at lambda 0.5 (chosen by aic)", or "" for a model without a penalty."""
    if model.penalty is None:
        return ""
    training = training_of(model)
    reasons = {"share": f"{training.recipe.share} of lambda max", "value": "as requested"}
    reason = reasons.get(training.chosen_by, f"chosen by {training.chosen_by}")
    return f" at lambda {model.lambda_:.4g} ({reason})"
