"""What every validation records and prints, whether the model predicts classes or a quantity."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from fknn_jax._explanation.features import ModelFeature
from fknn_jax._fitting.permutation_test import PERMUTATIONS
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.model import Model, training_of
from fknn_jax._runtime.tables import Document, Table


class Setup(NamedTuple):
    """What was validated and how, which the printed validation and the HTML report describe."""

    model: Model | None = None
    permutations: int = 0
    test_set: Cases | None = None
    """The cases that were scored, if they are a test set rather than the training cases."""
    named_folds: bool = False
    """Whether the user assigned each case to a fold, by a label such as its site."""
    cautions: tuple[str, ...] = ()
    """The texts of the warnings that `validate` gave about the user's folds or test set, such as
    that the test set contains training cases.
    """


class Validated(Protocol):
    """The fields that the validations of a classifier and of a regression have in common."""

    @property
    def features(self) -> tuple[ModelFeature, ...]: ...
    @property
    def feature_rfi(self) -> Float[np.ndarray, "folds features"]: ...
    @property
    def recurrence(self) -> Float[np.ndarray, " features"]: ...
    @property
    def p_value(self) -> float | None: ...
    @property
    def _setup(self) -> Setup: ...


def setup_of(validation: Validated) -> Setup:
    """Return what a validation was computed from: the model, any test set, and the options."""
    return validation._setup


def is_validation_of(validation: Validated, model: Model) -> bool:
    """Return whether `validation` was computed for `model`, or for a copy with the same weights."""
    validated = setup_of(validation).model
    return validated is not None and np.array_equal(validated.coef, model.coef)


def setup_lines(validation: Validated) -> list[str]:
    """Return the lines with the doubts about a validation's folds or test set, and its p-value."""
    lines = [*setup_of(validation).cautions]
    if _lacks_groups(validation):
        lines.append(
            "The model was fitted with groups, but each test case counts as independent. If they "
            "are not, the intervals are too narrow; pass groups."
        )
    if validation.p_value is not None:
        line = f"Permutation test: p = {validation.p_value:.3g}"
        if setup_of(validation).permutations < PERMUTATIONS:
            line += f"; it takes {PERMUTATIONS} permutations to reach 0.05"
        lines.append(line)
    return lines


def recurrence_table(validation: Validated, top: int) -> Document:
    """Return a list with the table of how often the folds find each of the `top` features again."""
    rows = []
    for index, feature in enumerate(validation.features[:top]):
        rfi, recurrence = validation.feature_rfi[:, index], validation.recurrence[index]
        rfi_range = f"{rfi.min():.0f}–{rfi.max():.0f}%"
        rows.append((f"{feature.rfi:.1f}%", rfi_range, f"{recurrence:.0%}", feature.name))
    return [Table(("RFI", "RFI in folds", "folds that find it", "feature"), rows)] if rows else []


def _lacks_groups(validation: Validated) -> bool:
    """Return whether a test set came without groups, although the training cases have them."""
    model, test_set = setup_of(validation).model, setup_of(validation).test_set
    if model is None or test_set is None:
        return False
    return test_set.groups is None and training_of(model).all_cases.groups is not None
