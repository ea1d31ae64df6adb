"""Measuring how well a model's votes separate two classes, and which pair they separate least."""

from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._explanation.differences import Pair
from fknn_jax._explanation.left_out import left_out_votes
from fknn_jax._explanation.shares import percentages
from fknn_jax._model.model import Model, require_classes, training_of


def read_pair(model: Model, pair: Any) -> Pair:
    """Check that `pair` holds the labels of two classes with training cases, and return their
    indices in `model.classes`."""
    require_classes(model, "pair=", "leave it out")
    if isinstance(pair, str | bytes) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"pair must hold the labels of two classes, not {pair!r}")
    counts, labels, codes = training_of(model).cases.class_counts, model.classes.tolist(), []
    for label in pair:
        # NumPy's dates are compared as such, because `tolist` can turn them into integers.
        known = list(model.classes) if model.classes.dtype.kind in "mM" else labels
        if label not in known:
            raise ValueError(f"pair names {label!r}, which is not one of the classes {labels}")
        codes.append(known.index(label))
        if not counts[codes[-1]]:
            raise ValueError(f"pair names {label!r}, which has no training case with any weight")
    if codes[0] == codes[1]:
        raise ValueError(f"pair must name two different classes, not {pair!r}")
    return codes[0], codes[1]


def vote_auc(votes: Float[np.ndarray, "G n"], codes: Int[np.ndarray, " n"], pair: Pair) -> float:
    """Return the area under the ROC curve for telling two classes apart by the difference of their
    votes. It is 0.5 if one of the classes has no cases."""
    margins = votes[pair[0]] - votes[pair[1]]
    first, second = margins[codes == pair[0]], np.sort(margins[codes == pair[1]])
    if not (len(first) and len(second)):
        return 0.5
    # Twice the Mann-Whitney U statistic, in which a tie counts as a half.
    twice_u = sum(np.searchsorted(second, first, side).sum() for side in ("left", "right"))
    return float(twice_u / (2 * len(first) * len(second)))


def hardest_pair(model: Model) -> Pair | None:
    """Return the two classes that the model's leave-one-out votes separate with the lowest AUC.

    Among pairs of equal AUC, the one with the smallest gap between its mean votes is taken. A class
    with a single group is passed over, since cases of one group never vote for each other. The
    result is None if the model has only two classes, or no weights.
    """
    counts = training_of(model).cases.groups_by_class
    pairs = list(combinations(np.flatnonzero(counts > 1).tolist(), 2))
    if np.count_nonzero(counts) < 3 or not pairs or not model.coef.any():
        return None
    by_member, codes = _weighted_votes(model)
    votes = by_member.sum(axis=0)
    return min(pairs, key=lambda pair: (vote_auc(votes, codes, pair), _gap(votes, codes, pair)))


def pair_percentages(model: Model, pair: Pair) -> Float[np.ndarray, " p"]:
    """Return each ensemble member's share, in percent, in separating the two classes of `pair`.

    A member's contribution is its weighted vote for the first class minus that for the second,
    averaged over the first class's cases, less the same average over the second's. Negative
    contributions count as 0. The shares sum to 100, unless all are 0.
    """
    shares = np.zeros(len(model.ensemble))
    shares[_weighted_members(model)] = np.maximum(_gap(*_weighted_votes(model), pair), 0)
    return 100 * shares / (shares.sum() or 1)


def _gap(
    votes: Float[np.ndarray, "*p G n"], codes: Int[np.ndarray, " n"], pair: Pair
) -> Float[np.ndarray, "*p"]:
    """Measure how far `votes` separate the two classes of `pair`: the vote for the first minus that
    for the second, averaged over the first class's cases, less the same average over the
    second's."""
    margins = votes[..., pair[0], :] - votes[..., pair[1], :]
    first, second = ((codes == code) / max(np.count_nonzero(codes == code), 1) for code in pair)
    return margins @ (first - second)


def _weighted_members(model: Model) -> Int[np.ndarray, " active"]:
    return np.flatnonzero(percentages(model).sum(axis=0))


def _weighted_votes(model: Model) -> tuple[Float[np.ndarray, "active G n"], Int[np.ndarray, " n"]]:
    """Return the leave-one-out votes of each ensemble member of nonzero weight, multiplied by that
    weight, and the class indices of the training cases. The votes are cached with the model."""
    cases, active = training_of(model).cases, _weighted_members(model)

    def search() -> tuple[np.ndarray, np.ndarray]:
        members = [model.ensemble.members[index] for index in active]
        return left_out_votes(cases, Ensemble(members, model.ensemble.grids))

    key = "left-out votes", active.tobytes()
    votes, codes = cases.caches[model.ensemble].get_or_compute(key, search)
    weights = (percentages(model).sum(axis=0) / model.scale)[active]
    return weights[:, None, None] * votes, codes
