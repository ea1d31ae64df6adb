"""An honest estimate of how a model will do: its whole recipe, repeated in folds."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import distance_numbers
from fknn_jax._explanation.features import ModelFeature, features
from fknn_jax._explanation.grouping import home_of, regions_of
from fknn_jax._fitting.permutation_test import PERMUTATIONS, permuted
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.refits import OutOfFold, accuracy_by_size, out_of_fold
from fknn_jax._model.model import Model, training_of
from fknn_jax._runtime.checks import count, warn
from fknn_jax._runtime.keys import read_key, seed_of
from fknn_jax._runtime.progress import progress
from fknn_jax._runtime.tables import Document, Table, as_html, as_text

FOLDS = 5
SIZES = 1, 2, 3, 5, 10
FEWEST = 3
"""The groups of a class that a fold needs: one to leave out, and two to vote on each other."""
UNSTEADY = 40
"""With far fewer groups, fits differ by so much that the variance of the accuracy is doubled."""
UNJUDGED = (
    f"the accuracy cannot be estimated: that takes two classes with {FEWEST} independent groups or "
    "cases each, and the figures of the folds are artefacts"
)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `validate` found. Every case counts once, apart from those of weight 0.

    Attributes:
        accuracy: The share of right out-of-fold predictions.
        interval: A 95% interval for it, which counts groups. It is (0, 1) if they are too few.
        balanced_accuracy: The mean of the classes' accuracies.
        brier: The Brier score.
        brier_by_chance: That of always predicting the class shares.
        confusion: Counts by true class (rows) and predicted class, shape (G, G).
        classes: The label of each row and column.
        y: The labels of the cases.
        probabilities: Out of fold, shape (n, G).
        folds: The fold of each case, or -1 if its weight is 0.
        features: Those of the model.
        feature_rfi: Their RFI in each fold's fit, shape (folds, features).
        recurrence: For each feature, the share of folds in which it kept a third of its RFI.
        p_value: The share of shuffled labellings, and the true one, with a Brier score as low.
        groups: The number of independent groups or, without groups, of cases.
        groups_by_class: How many of those hold each class. One with fewer than 3 cannot be judged.
    """

    accuracy: float
    interval: tuple[float, float]
    balanced_accuracy: float
    brier: float
    brier_by_chance: float
    confusion: Int[np.ndarray, "G G"]
    classes: np.ndarray
    y: np.ndarray
    probabilities: Float[np.ndarray, "n G"]
    folds: Int[np.ndarray, " n"]
    features: tuple[ModelFeature, ...]
    feature_rfi: Float[np.ndarray, "folds features"]
    recurrence: Float[np.ndarray, " features"]
    p_value: float | None
    groups: int = 0
    groups_by_class: Int[np.ndarray, " G"] = field(default_factory=lambda: np.zeros(0, int))

    _model: Model | None = None
    _permutations: int = 0

    @cached_property
    def accuracy_by_features(self) -> dict[int, float]:
        """The accuracy with `max_features` of 1, 2, 3, 5 and 10, in the same folds.

        Its first use, or printing, runs the folds again. It is empty for a weak signal, and if
        there is no logit or nothing to choose from.
        """
        if not (model := self._model) or not self.features or model.penalty is None:
            return {}
        usable = named_members(model.ensemble) & np.isfinite(training_of(model).penalty_weights)
        sizes = [size for size in SIZES if size < len({*distance_numbers(model.ensemble)[usable]})]
        return dict(zip(sizes, sizes and accuracy_by_size(model, self.folds, sizes), strict=True))

    def __repr__(self) -> str:
        return as_text(describe_validation(self))

    def _repr_html_(self) -> str:
        return as_html(describe_validation(self))


def validate(
    model: Model, *, folds: int | None = None, permutations: int = 0, key: Any = 0
) -> Validation:
    """Cross-validate a model on its own training cases, with its groups kept whole.

    Each fold repeats all that saw the labels: the choice of channels, the votes, the screening, the
    choice of features and of lambda. What you chose yourself after looking at the data is not.

    Args:
        model: A fitted or loaded model.
        folds: The number of stratified folds. By default 5 or, if no class is in that many groups,
            so many that each fold holds every class.
        permutations: How often to repeat it all with shuffled labels, for a p-value. At least 19
            are needed to reach 0.05.
        key: A JAX key or an integer that decides folds and shuffles.

    Warns:
        UserWarning: There are too few groups for an estimate.
    """
    cases, seed = training_of(model).all_cases, seed_of(key)
    folds = _usual_folds(cases) if folds is None else count(folds, "folds", 2)
    found, units = cross_validated(model, folds, seed), cases.groups_by_class
    if not (judged := cases.second_most_groups >= FEWEST):
        warn(UNJUDGED)
    present = cases.present
    codes, guesses = cases.codes[present], found.probabilities[present].argmax(axis=1)
    confusion = np.zeros((cases.n_classes,) * 2, int)
    np.add.at(confusion, (codes, guesses), 1)
    sizes, brier = confusion.sum(axis=1), _brier(found.probabilities, cases)

    as_low = 0
    for number in progress(
        range(count(permutations, "permutations", 0)), permutations, "Permutations"
    ):
        null = permuted(cases, read_key(key), PERMUTATIONS + number)  # Not those of the fit's test.
        as_low += _brier(out_of_fold(model, null, folds, seed).probabilities, null) <= brier
    own = () if model.weak_signal else features(model)
    rfi = _rfi_by_feature(model, own, found.rfi)
    return Validation(
        accuracy=float(np.mean(codes == guesses)),
        interval=_interval(codes == guesses, cases) if judged else (0.0, 1.0),
        balanced_accuracy=float(np.mean(confusion.diagonal()[sizes > 0] / sizes[sizes > 0])),
        brier=brier,
        brier_by_chance=_brier(sizes / sizes.sum(), cases),
        confusion=confusion,
        classes=model.classes,
        y=model.classes[cases.codes],
        probabilities=found.probabilities.copy(),
        folds=found.folds.copy(),
        features=own,
        feature_rfi=rfi,
        recurrence=(rfi >= np.array([feature.rfi for feature in own]) / 3).mean(axis=0),
        p_value=(1 + as_low) / (1 + permutations) if permutations else None,
        groups=len(np.unique(cases.group_codes[present])),
        groups_by_class=units,
        _model=model,
        _permutations=permutations,
    )


def _usual_folds(cases: Cases) -> int:
    return int(np.clip(cases.groups_by_class.max(), 2, FOLDS))


def cross_validated(model: Model, n_folds: int | None = None, seed: int = 0) -> OutOfFold:
    """Remembered with the model."""
    training = training_of(model)
    n_folds = n_folds or _usual_folds(training.all_cases)
    key = "out of fold", training.chosen_by, int(model.index), n_folds, seed
    memory = training.cases.caches[model.ensemble]
    return memory.get_or_compute(key, lambda: out_of_fold(model, training.all_cases, n_folds, seed))


def _brier(chances: np.ndarray, cases: Cases) -> float:
    return float(((chances - np.eye(cases.n_classes)[cases.codes]) ** 2)[cases.present].mean())


def _interval(right: Bool[np.ndarray, " n"], cases: Cases) -> tuple[float, float]:
    """Wilson's, for as many cases as the groups are worth (Korn and Graubard)."""
    from scipy.special import stdtrit  # Slow to import.

    share, n, z, units = right.mean(), len(right), 1.96, cases.group_codes[cases.present]
    size = groups = n**2 / float(np.sum(np.bincount(units) ** 2))  # Fewer, if their sizes differ.
    variance = np.sum(np.bincount(units, right - share) ** 2) / n**2
    if variance > 1e-12 and groups > 1.5:
        size = min(share * (1 - share) / variance, n)
        size *= (groups - 1) / groups * (z / stdtrit(groups - 1, 0.975)) ** 2
        size /= 1 + UNSTEADY / (UNSTEADY + groups)
        size = max(size, min(cases.second_most_groups - 1, 3))
    reach = z * np.sqrt(share * (1 - share) / size + z**2 / (4 * size**2))
    low, high = (share + z**2 / (2 * size) + np.array([-reach, reach])) / (1 + z**2 / size)
    return float(max(low, 0)), float(min(high, 1))


def _rfi_by_feature(model: Model, own: tuple[ModelFeature, ...], rfi: np.ndarray) -> np.ndarray:
    totals = np.zeros((len(rfi), len(own)))
    homes = {index: home for home, feature in enumerate(own) for index in feature.members}
    used = np.flatnonzero(rfi.any(axis=0)).tolist() if own else []
    regions = regions_of(model, [*{*used, *homes}])
    leaders = [regions[feature.members[0]]._replace(span=feature.span) for feature in own]
    for index in used:
        if (
            home := homes[index] if index in homes else home_of(model, regions[index], leaders)
        ) is not None:
            totals[:, home] += rfi[:, index]
    return totals


def describe_validation(found: Validation, top: int = 8, confusion: bool = True) -> Document:
    labels, (low, high) = [str(label) for label in found.classes], found.interval
    n, few = found.confusion.sum(), np.flatnonzero(found.groups_by_class < FEWEST)
    if len(labels) - len(few) < 2:
        return [f"{UNJUDGED.capitalize()}."]
    groups = f" from {found.groups} groups" * bool(0 < found.groups < n)
    lines: Document = [
        f"Accuracy {found.accuracy:.3f} (95% interval {low:.3f} to {high:.3f}) on "
        f"{n} cases{groups} in {len(found.feature_rfi)} folds; "
        f"balanced {found.balanced_accuracy:.3f}",
        f"Brier score {found.brier:.4f}; the class shares give {found.brier_by_chance:.4f}",
    ]
    if len(few):
        scarce = ", ".join(labels[code] for code in few)
        lines.append(
            f"With fewer than {FEWEST} {'groups' if groups else 'cases'}, "
            f"and so not to be judged: {scarce}"
        )
    if found.p_value is not None:
        short = f"; it takes {PERMUTATIONS} permutations to reach 0.05" * (
            found._permutations < PERMUTATIONS
        )
        lines.append(f"Permutation test: p = {found.p_value:.3g}{short}")
    if confusion and len(labels) <= 16:
        rows = [(label, *map(str, row)) for label, row in zip(labels, found.confusion, strict=True)]
        lines.append(Table(("true \\ predicted", *labels), rows))
    if found.features and top:
        rows = [
            (f"{own.rfi:.1f}%", f"{rfi.min():.0f}–{rfi.max():.0f}%", f"{recurs:.0%}", own.name)
            for own, rfi, recurs in zip(
                found.features[:top], found.feature_rfi.T, found.recurrence, strict=False
            )
        ]
        lines.append(Table(("RFI", "in the folds", "recurs", "feature"), rows))
    if top and (growth := found.accuracy_by_features):
        accuracies = [f"{own:.3f}" for own in growth.values()]
        lines.append(Table(("max_features", *map(str, growth)), [("accuracy", *accuracies)]))
    return lines


def is_validation_of(found: Validation, model: Model) -> bool:
    """Or of a copy, such as a loaded one."""
    return found._model is not None and np.array_equal(found._model.coef, model.coef)
