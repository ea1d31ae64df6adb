"""A model in a few lines and a table."""

from dataclasses import fields

import numpy as np

from fknn_jax._ensemble.members import describe_member, distance_numbers
from fknn_jax._explanation.features import ModelFeature, feature_table, features
from fknn_jax._explanation.shares import percentages
from fknn_jax._model.model import Model, print_models_with, training_of
from fknn_jax._model.status import WEAK_SIGNAL
from fknn_jax._runtime.tables import Document, Table, as_text

FEW = 5
MOST = 80
"""The percent of the weight that the printed features carry."""


def summary(model: Model, top: int = 10, *, by: str | None = None) -> str:
    """How a model was fitted, and what has the most weight in it.

    Args:
        model: A fitted model.
        top: The number of rows.
        by: "feature", or "member" for the paper's decoding table, in which an ID is an index in
            `model.ensemble.members` plus one. By default features if the library chose the members
            or `max_features` was given.
    """
    return as_text(describe(model, top, by))


def by_feature(model: Model, by: str | None) -> bool:
    if by not in (None, "feature", "member"):
        raise ValueError(f'by must be "feature" or "member", not {by!r}')
    recipe = training_of(model).recipe
    return by == "feature" if by else recipe.automatic or bool(recipe.max_features)


def describe(model: Model, top: int | None = None, by: str | None = None) -> Document:
    """Without `top`, as many rows as carry most of the weight."""
    training, rfi = training_of(model), percentages(model).sum(axis=0)
    labels = [str(label) for label in model.classes]
    shown = ", ".join(labels if len(labels) <= 8 else [*labels[:7], "…"])
    n = int(np.count_nonzero(training.all_cases.weights))
    lines: Document = [f"{_method(model)} on {n} cases of {len(labels)} classes ({shown})"]
    lines += sampling(model) + _reference_class(model)
    if model.weak_signal:
        lines.append(f"Weak signal: {WEAK_SIGNAL}. No feature can be trusted.")
        if by is None:
            return lines
    elif model.shrinkage is not None and model.shrinkage < 1:
        lines.append(
            f"The signal is in doubt, so its log odds are multiplied by {model.shrinkage:.2f}."
        )
    below: list[str] = []
    if by_feature(model, by):
        found = features(model)
        unnamed = sum(own.rfi for own in found if not own.named)
        counted = "1 feature has" if len(found) == 1 else f"{len(found)} features have"
        lines.append(f"{counted} weight; random filters hold {unnamed:.0f}% of it")
        top = _leading(found) if top is None else top
        table = feature_table(found, top) if found and top > 0 else None
    else:
        lines.append(f"{np.count_nonzero(rfi)} of {len(rfi)} members have weight{_choice(model)}")
        if top is None and rfi.any():
            leading = (f"{feature.name} ({feature.rfi:.0f}%)" for feature in features(model)[:2])
            below.append(f"Leading features: {'; '.join(leading)}")
        top = FEW if top is None else top
        table = _member_table(model, rfi, top) if rfi.any() and top > 0 else None
    if model.at_grid_end:
        end = "first" if model.lambda_ == np.max(model.path.lambdas) else "last"
        lines.append(f"Note: that is the {end} lambda of the grid; a better one may lie beyond it.")
    if failed := np.count_nonzero(~np.asarray(model.path.converged)):
        lines.append(f"Note: {failed} lambdas of the path did not converge.")
    return [*lines, table, *below] if table else lines


print_models_with(describe)


def _reference_class(model: Model) -> list[str]:
    """A line, if the fit or its coefficients would be other with another class as the last."""
    training, label = training_of(model), model.classes[-1]
    if training.recipe.ordinal or model.penalty is None:
        return []
    if model.penalty.per_class:
        return [f"The reference class is {label}: each other class has its own weights against it."]
    if training.cases.unpenalised_names:
        return [f"The reference class is {label}: plain terms and offsets are log odds against it."]
    return []


def _leading(found: tuple[ModelFeature, ...]) -> int:
    needed = int(np.searchsorted(np.cumsum([own.rfi for own in found]), MOST)) + 1
    return FEW if len(found) <= FEW else min(needed, 2 * FEW)


def sampling(model: Model) -> list[str]:
    """A line, if the fit has subsampled."""
    if not (population := training_of(model).population):
        return []
    numbers, parts = distance_numbers(model.ensemble), []
    if (kept := len({*numbers[[*population.members]]})) <= numbers.max():
        parts.append(f"{kept} of {numbers.max() + 1} distances were shortlisted on samples")
    if len(population.voters) < np.count_nonzero(training_of(model).all_cases.weights):
        parts.append(f"{len(population.voters)} of the cases vote")
    return [f"Subsampled with key {training_of(model).recipe.seed}: {'; '.join(parts)}"] * bool(
        parts
    )


def _member_table(model: Model, rfi: np.ndarray, top: int) -> Table:
    order = np.argsort(-rfi, kind="stable")[: np.count_nonzero(rfi)]
    rows = [(str(i + 1), f"{rfi[i]:.2f}%", describe_member(model.ensemble, i)) for i in order[:top]]
    if len(order) > top:
        rows.append(("", f"{rfi[order[top:]].sum():.2f}%", f"{len(order) - top} others"))
    return Table(("    ID", "   RFI", "member"), rows)


def _method(model: Model) -> str:
    recipe, penalty = training_of(model).recipe, model.penalty
    if penalty is None:
        return "Simple ensemble" if recipe.method == "simple" else "Kernel classifier"
    name = str(penalty) if len(fields(penalty)) > 1 else type(penalty).__name__
    name += f"(ridge={penalty.ridge:g})" if penalty.ridge and len(fields(penalty)) == 1 else ""
    return f"{'Sequential' if recipe.ordinal else 'Multinomial'} logit with {name}"


def _choice(model: Model) -> str:
    if model.penalty is None:
        return ""
    reasons = {
        "share": f"{training_of(model).recipe.share} of lambda max",
        "value": "as requested",
    }
    reason = reasons.get(training_of(model).chosen_by, f"chosen by {training_of(model).chosen_by}")
    return f" at lambda {model.lambda_:.4g} ({reason})"
