"""Stability selection: how often members or features are selected in fits on random subsamples."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._explanation.features import features
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.candidate_features import candidate_for
from fknn_jax._inspection.half_samples import (
    LAMBDA_SHARES,
    Entries,
    check_enough_groups,
    complementary_halves,
    entries_on,
)
from fknn_jax._inspection.refits import refit
from fknn_jax._inspection.stability_bound import selection_rule
from fknn_jax._model.model import Model, checked_model, require_path, training_of
from fknn_jax._model.status import UninformativeVotes
from fknn_jax._runtime.checks import read_count
from fknn_jax._runtime.keys import seed_of
from fknn_jax._runtime.progress import progress
from fknn_jax._runtime.tables import Document, Table, as_html, as_text

PRINTED_ROWS = 8
"""The number of features that a `Stability` prints, unless more than that are selected."""


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The result of stability selection, from `selection_frequency(model, key, by="feature")`.

    It prints as a table. There is an entry for each of the model's features, and for any other
    candidate feature that a half sample selected. The most frequently selected comes first.

    Attributes:
        names: The name of each feature. Those of the model are named as by `features`.
        candidates: For each feature, the name of the candidate whose selections were counted.
            Candidates are defined without the labels. Features with the same candidate cannot be
            told apart, and count as one selection.
        rfi: Each feature's relative importance in the model, in percent, or 0 if it is not in it.
        frequency: The fraction of the half samples that selected each feature.
        selected: Whether each feature's frequency reaches the threshold.
        paths: The stability paths, with a row for each feature and a column for each lambda: the
            fraction of the half samples that had selected the feature by that lambda.
        lambda_shares: The lambdas of `paths`, as fractions of each half sample's lambda max.
        threshold: The frequency from which a feature is selected, or None if there is no bound.
        bound: The upper bound on the expected number of falsely selected candidates. It is None,
            and nothing is selected, if there are too few candidates for a useful bound.
        n_candidates: The number p of candidate features.
        n_per_half: The largest number q of candidates that one half sample selects.
        repeats: The number of random splits, each of which gave two half samples.
        notes: Sentences on anything that limits the result. They are printed below the table.
    """

    names: tuple[str, ...]
    candidates: tuple[str, ...]
    rfi: Float[np.ndarray, " features"]
    frequency: Float[np.ndarray, " features"]
    selected: Bool[np.ndarray, " features"]
    paths: Float[np.ndarray, "features L"]
    lambda_shares: Float[np.ndarray, " L"]
    threshold: float | None
    bound: float | None
    n_candidates: int
    n_per_half: int
    repeats: int
    notes: tuple[str, ...]

    def _document(self) -> Document:
        """Return the content that is shown when the result is printed as text or HTML."""
        document: Document = [
            f"Each of {2 * self.repeats} half samples selects the first {self.n_per_half} of "
            f"{self.n_candidates} candidate features to enter its path"
        ]
        if self.threshold is not None:
            document.append(
                f"Selected from a frequency of {100 * self.threshold:.3g}%; the expected number of "
                f"false selections is at most {self.bound:.2g}"
            )
        shown = min(max(PRINTED_ROWS, int(self.selected.sum())), len(self.names))
        rows = [
            (
                f"{self.frequency[row]:.1%}",
                "yes" if self.selected[row] else "no",
                f"{self.rfi[row]:.1f}%" if self.rfi[row] else "",
                self.names[row],
                "" if self.candidates[row] == self.names[row] else self.candidates[row],
            )
            for row in range(shown)
        ]
        document.append(Table(("frequency", "selected", "RFI", "feature", "counted as"), rows))
        if shown < len(self.names):
            document.append(f"{len(self.names) - shown} more, up to {self.frequency[shown]:.1%}")
        return [*document, *self.notes]

    def __repr__(self) -> str:
        return as_text(self._document())

    def _repr_html_(self) -> str:
        return as_html(self._document())


def stability_table(stability: Stability) -> dict[str, list[Any]]:
    """Return the result of stability selection as columns, with one row for each feature."""
    return {
        "feature": list(stability.names),
        "candidate": list(stability.candidates),
        "rfi": stability.rfi.tolist(),
        "frequency": stability.frequency.tolist(),
        "selected": stability.selected.tolist(),
    }


@overload
def selection_frequency(
    model: Model,
    key: Any,
    *,
    repeats: int = ...,
    share: float | None = ...,
    by: Literal["member"] = ...,
) -> Float[np.ndarray, " p"]: ...
@overload
def selection_frequency(
    model: Model,
    key: Any,
    *,
    repeats: int = ...,
    by: Literal["feature"],
    false_selections: float | None = ...,
) -> Stability: ...
def selection_frequency(
    model: Model,
    key: Any,
    *,
    repeats: int = 20,
    share: float | None = None,
    by: str = "member",
    false_selections: float | None = None,
) -> Float[np.ndarray, " p"] | Stability:
    """Find how often each member, or each feature, is selected in fits on random subsamples.

    Subsamples are drawn without replacement, since a copy of a curve would be its own neighbour.
    If the model was fitted with groups, they consist of whole groups.

    Args:
        model: A fitted model. Its ensemble, settings and training data are used.
        key: A JAX key or an integer, which determines the subsamples.
        repeats: The number of subsamples or, by feature, of random splits into two halves.
        share: By member, the fraction of each class, or of the groups, that a subsample keeps. The
            default is 0.75.
        by: With "member", each subsample repeats the whole fit, and selects the members that get
            weight. With "feature", this is stability selection with complementary pairs (Shah and
            Samworth, 2013): each half selects the first few features to enter its lambda path.
        false_selections: By feature, the expected number of false selections that is tolerated.
            The default is 1.

    Returns:
        By member, one fraction for each member, in the order of `model.ensemble.members`. By
            feature, a `Stability`.
    """
    if by not in ("member", "feature"):
        raise ValueError(f'by must be "member" or "feature", not {by!r}')
    rng, model = np.random.default_rng(seed_of(key)), checked_model(model)
    if by == "member":
        if false_selections is not None:
            raise ValueError('false_selections needs by="feature"')
        return _by_member(model, read_count(repeats, "repeats"), share, rng)
    if share not in (None, 0.5):
        raise ValueError(f'the bound of by="feature" holds for halves, so share cannot be {share}')
    tolerated = 1.0 if false_selections is None else false_selections
    if not 0 < tolerated < np.inf:
        raise ValueError(f"false_selections must be a positive number, not {false_selections}")
    return _by_feature(model, read_count(repeats, "repeats", least=2), tolerated, rng)


def _by_feature(
    model: Model, repeats: int, tolerated: float, rng: np.random.Generator
) -> Stability:
    """Run stability selection on `repeats` pairs of half samples, and name what it selects."""
    require_path(model)
    training = training_of(model)
    check_enough_groups(training.all_cases)
    masks = complementary_halves(training.all_cases, repeats, rng)
    halves = [entries_on(model, mask, rng) for mask in progress(masks, 2 * repeats, "Halves")]
    # The smallest count gives the most cautious bound. A half without candidates selects nothing.
    n_candidates = min((half.n_candidates for half in halves if half.n_candidates), default=0)
    rule = selection_rule(n_candidates, repeats, tolerated)
    paths = _stability_paths(halves, rule.n_per_half)

    notes = [rule.obstacle] if rule.obstacle else []
    if n_failed := sum(half.failed for half in halves):
        notes.append(
            f"The fit failed or stopped early in {n_failed} half samples, which lowers the "
            "frequencies."
        )
    names: list[str] = []
    candidates: list[str] = []
    rfi: list[float] = []
    by_candidate = {name: path[-1] for name, path in paths.items()}
    for feature in features(model):
        if not training.penalty_weights[[*feature.members]].any():
            notes.append(f'"{feature.name}" is unpenalised, so it is not a candidate.')
            continue
        names.append(feature.name)
        candidates.append(candidate_for(model, feature, by_candidate, candidates))
        rfi.append(feature.rfi)
    for other in sorted(paths.keys() - {*candidates}):
        names.append(f"{other} (not in the model)" if other in names else other)
        candidates.append(other)
        rfi.append(0.0)

    by_row = np.zeros((len(names), len(LAMBDA_SHARES)))
    for row, candidate in enumerate(candidates):
        by_row[row] = paths.get(candidate, 0)
    order = np.argsort(-by_row[:, -1], kind="stable")
    frequency = by_row[order, -1]
    selected = frequency >= (rule.threshold or np.inf)
    if rule.threshold and not selected.any():
        notes.append(
            "No feature is selected. The signal may be absent or weak, or spread over many "
            "features that stand in for each other."
        )
    if selected.any() and model.weak_signal:
        notes.append(
            "The model failed its test against chance, so what is selected here may well be one "
            "of the false selections that the bound allows."
        )
    return Stability(
        names=tuple(names[row] for row in order),
        candidates=tuple(candidates[row] for row in order),
        rfi=np.array(rfi)[order],
        frequency=frequency,
        selected=selected,
        paths=by_row[order],
        lambda_shares=LAMBDA_SHARES.copy(),
        threshold=rule.threshold,
        bound=rule.bound,
        n_candidates=n_candidates,
        n_per_half=rule.n_per_half,
        repeats=repeats,
        notes=tuple(notes),
    )


def _stability_paths(halves: list[Entries], n_per_half: int) -> dict[str, Float[np.ndarray, " L"]]:
    """Return, by candidate, the fraction of the halves in which it had entered by each lambda.

    Only the first `n_per_half` candidates to enter the path of a half are counted.
    """
    counts: dict[str, np.ndarray] = {}
    for half in halves:
        for name, step in list(half.steps.items())[:n_per_half]:
            counts.setdefault(name, np.zeros(len(LAMBDA_SHARES)))[step:] += 1
    return {name: count / len(halves) for name, count in counts.items()}


def _by_member(
    model: Model, repeats: int, share: float | None, rng: np.random.Generator
) -> Float[np.ndarray, " p"]:
    """Return, for each member, the fraction of refits on random subsamples that give it weight."""
    share = 0.75 if share is None else share
    if not 0 < share < 1:
        raise ValueError(f"share must lie between 0 and 1, not {share}")
    cases, selected = training_of(model).all_cases, np.zeros(len(model.ensemble))
    for _ in progress(range(repeats), repeats, "Refitting"):
        with suppress(UninformativeVotes):
            part = cases.keeping(_subsample_mask(cases, share, rng))
            selected += refit(model, part, short_test=True).rfi > 0
    return selected / repeats


def _subsample_mask(cases: Cases, share: float, rng: np.random.Generator) -> Bool[np.ndarray, " n"]:
    """Return a mask that keeps a random `share` of each class.

    If there are groups, it keeps that share of whole groups instead, and leaves out at least one.
    """

    def draw_from(items: np.ndarray) -> np.ndarray:
        return rng.permutation(items)[: int(np.ceil(share * len(items)))]

    if cases.groups is not None:
        groups = np.unique(cases.groups[cases.present])
        if len(groups) < 3:
            raise ValueError(
                f"subsamples of whole groups need at least 3 groups, not {len(groups)}"
            )
        return np.isin(cases.groups, draw_from(groups)[: len(groups) - 1])
    kept = [
        draw_from(np.flatnonzero(cases.voting_codes == code)) for code in range(cases.n_classes)
    ]
    return np.isin(np.arange(len(cases.codes)), np.concatenate(kept))
