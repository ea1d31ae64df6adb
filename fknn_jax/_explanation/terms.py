"""The odds ratios of a model's unpenalised covariates, such as age, as numbers and as a table."""

import math
from typing import NamedTuple

import numpy as np

from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.left_out import left_out_log_odds
from fknn_jax._explanation.term_logit import Coefficients, term_coefficients
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._runtime.tables import Document, Table


class TermEffect(NamedTuple):
    """How a numeric covariate, or one level of a categorical one, changes the odds of one class."""

    term: Name
    level: str | None
    """The level of a categorical covariate whose odds are compared with those of its first level,
    or None for a numeric covariate."""
    first_level: str | None
    code: int
    """The index of the class whose odds change. They are taken against the last class or, in an
    ordinal model, against all higher classes."""
    log_ratio: float | None
    """The log odds ratio per unit of a numeric covariate, or against the first level of a
    categorical one. It is None if the data do not determine it."""
    interval: tuple[float, float] | None
    """A 95% confidence interval for the log odds ratio, or None if the ratio is undetermined or
    there are too few independent groups of cases."""


def term_effects(model: Model) -> list[TermEffect]:
    """Return the effect of each unpenalised covariate, such as age, on the log odds of each class.

    The effects are adjusted for each other, for any offset, and for the curves' part of the log
    odds unless the curves predict no better than chance.
    """
    from scipy.special import stdtrit  # Slow to import.

    cases = training_of(model).all_cases
    columns: list[tuple[Name, str | None, str | None]] = []
    for name in cases.unpenalised:
        levels = cases.x[name].levels
        if levels:
            columns += [(name, level, levels[0]) for level in levels[1:]]
        else:
            columns.append((name, None, None))
    if not columns:
        return []
    found, effects = _coefficients(checked_model(model)), []
    radii = stdtrit(found.df, 0.975) * found.errors
    for column, code in np.ndindex(len(columns), cases.n_classes - 1):
        value, radius = float(found.values[code, column]), float(radii[code, column])
        if not found.determined[code, column]:
            effects.append(TermEffect(*columns[column], code, None, None))
            continue
        interval = (value - radius, value + radius) if math.isfinite(radius) else None
        effects.append(TermEffect(*columns[column], code, value, interval))
    return effects


def _coefficients(model: Model) -> Coefficients:
    """Estimate the logit coefficients of a model's unpenalised covariates, and cache them."""
    training = training_of(model)
    cases, recipe = training.all_cases, training.recipe

    def compute() -> Coefficients:
        if model.weak_signal:
            curve_odds = np.zeros((cases.n_classes - 1, len(cases)))
        else:
            curve_odds = left_out_log_odds(model)
        return term_coefficients(cases, curve_odds, recipe.intercept, recipe.ordinal)

    key = "terms", model.weak_signal, model.coef.tobytes()
    return training.cases.caches[model.ensemble].get_or_compute(key, compute)


def compared_with(model: Model, code: int) -> str:
    """Name what the odds of class `code` are taken against: the last class, or all higher ones."""
    if training_of(model).recipe.ordinal and code < len(model.classes) - 2:
        return f"{model.classes[code + 1]} or higher"
    return str(model.classes[-1])


def describe_terms(model: Model) -> Document:
    """Return a table of the odds ratios of a model's unpenalised covariates, such as age, with the
    lines that explain it. The result is empty if the model has no such covariates."""
    effects = term_effects(model)
    if not effects:
        return []
    rows = []
    for effect in effects:
        change = "per unit"
        if effect.level is not None:
            change = f"{effect.level} against {effect.first_level}"
        odds = f"{model.classes[effect.code]} against {compared_with(model, effect.code)}"
        rows.append((str(effect.term), change, odds, *_ratio_cells(effect)))
    if model.weak_signal or not model.coef.any():
        heading = "Odds ratios of the unpenalised terms, without the curves:"
    else:
        heading = "Odds ratios of the unpenalised terms, given the curves' votes and their weights:"
    header = "term", "change", "odds of", "odds ratio", "95% interval"
    lines: Document = [heading, Table(header, rows)]
    if any(effect.log_ratio is None for effect in effects):
        lines.append(
            "An odds ratio is undetermined if its term is constant, follows from the other terms, "
            "or separates the classes, as does a level in which a class never occurs."
        )
    return lines


def _ratio_cells(effect: TermEffect) -> tuple[str, str]:
    """Format an odds ratio and its interval, with enough digits to tell them from 1."""
    if effect.log_ratio is None:
        return "undetermined", ""
    largest = max(map(abs, effect.interval or [effect.log_ratio])) or 1
    digits = min(max(3, 2 - math.floor(math.log10(largest))), 15)

    def ratio(logarithm: float) -> str:
        if abs(logarithm) > 100:
            return f"exp({logarithm:.3g})"
        return f"{math.exp(logarithm):#.{digits}g}".removesuffix(".")

    if effect.interval is None:
        return ratio(effect.log_ratio), "too few groups"
    return ratio(effect.log_ratio), " to ".join(map(ratio, effect.interval))
