"""Splitting one prediction into the contributions of ensemble members and of training cases."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Member, describe_member
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.evidence import evidence_along_grid
from fknn_jax._explanation.features import features
from fknn_jax._explanation.importance import importance_by
from fknn_jax._explanation.summary import lists_features
from fknn_jax._fitting.cautions import weak_signal_text
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._model.model import Model, checked_model, require_classes, training_of
from fknn_jax._model.predict import (
    active_members,
    baseline,
    chosen_fit,
    contributions,
    probabilities,
    votes_on,
)
from fknn_jax._neighbours.member_details import distances_to
from fknn_jax._neighbours.votes import kernel_weights
from fknn_jax._runtime.checks import refuse_traced


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """One prediction, split exactly into contributions by ensemble member and by training case.

    `scores` equals both `baseline + by_member.sum(0)` and `baseline + by_neighbour.sum(0)`.

    Attributes:
        label: The predicted class.
        probabilities: The probability of each class, shape (G,).
        scores: The log odds of each class against the last, shape (G−1,). For an ordinal model they
            are against all higher classes. For `fit_simple` and `fit_kernel` they are the G
            probabilities.
        baseline: The part of `scores` that comes from intercepts and unpenalised covariates.
        by_member: Each member's contribution to `scores`, shape (p, len(scores)).
        by_neighbour: Each training case's contribution to `scores`, shape (n, len(scores)).
        influence: Each training case's share of all votes, with each member's votes weighted by
            the member's importance. The shares sum to 1.
        x: The covariates of the explained case, by name.
        model: The model that made the prediction.
    """

    label: Any
    probabilities: Float[np.ndarray, " G"]
    scores: Float[np.ndarray, " scores"]
    baseline: Float[np.ndarray, " scores"]
    by_member: Float[np.ndarray, "p scores"]
    by_neighbour: Float[np.ndarray, "n scores"]
    influence: Float[np.ndarray, " n"]
    x: dict[Name, Float[np.ndarray, " T"]]
    model: Model

    @cached_property
    def along_grid(self) -> dict[Name, Float[np.ndarray, " T"]]:
        """How much each grid point of this case supports the predicted class, by covariate.

        The values come from an occlusion analysis: they are the drop in the log odds, per point,
        when a window around the point is replaced by similar curves from other classes. Covariates
        are replaced one at a time, and one that the model does not use gets zeros.
        """
        model, code = self.model, int(self.probabilities.argmax())
        cases, rfi = training_of(model).cases, importance_by(model, "covariate")
        case = Covariates(
            (name, replace(cases.x[name], values=curve[None])) for name, curve in self.x.items()
        )
        evidence = {}
        for name, grid in model.ensemble.grids.items():
            if rfi.get(name) or name in cases.unpenalised_names:
                evidence[name] = evidence_along_grid(model, case, code, (name,))[0]
            else:
                evidence[name] = np.zeros(len(grid))
        return evidence

    def __repr__(self) -> str:
        model = self.model
        second, best = np.argsort(self.probabilities, kind="stable")[-2:]
        if model.classes[best] != self.label:  # The two are tied.
            best, second = second, best
        parts = np.pad(self.by_member, ((0, 0), (0, len(model.classes) - len(self.scores))))
        if training_of(model).recipe.ordinal:
            lower = min(best, second)
            margin, versus = parts[:, lower], f"{model.classes[lower]} (+) or higher classes (-)"
        else:
            margin = parts[:, best] - parts[:, second]
            versus = f"{model.classes[best]} (+) or {model.classes[second]} (-)"
        if lists_features(model, None):
            ranked = features(model)
            margin = np.array([margin[list(feature.members)].sum() for feature in ranked])
            kind, names = "Features", {i: ranked[i].name for i in _five_largest(np.abs(margin))}
        else:
            kind = "Members"
            names = {i: describe_member(model.ensemble, i) for i in _five_largest(np.abs(margin))}
        scale = "probability" if model.penalty is None else "log odds"

        lines = [f"Predicted {self.label} with probability {self.probabilities.max():.3f}"]
        if model.weak_signal:
            lines.append(f"Weak signal: {weak_signal_text(training_of(model).cases)}.")
        lines.append(f"{kind} that favour {versus}, in {scale}:")
        lines += [f"{margin[i]:>+9.3f}  {name}" for i, name in names.items()]
        lines.append("Training cases, by share of the votes:")
        labels = model.classes[training_of(model).all_cases.codes]
        for i in _five_largest(self.influence):
            lines.append(f"{self.influence[i]:>9.1%}  case {i} ({labels[i]})")
        return "\n".join(lines)


def _five_largest(values: np.ndarray) -> Int[np.ndarray, " few"]:
    """Return the indices of up to five of the largest nonzero values, the largest first."""
    return np.argsort(-values, kind="stable")[: min(5, np.count_nonzero(values))]


def explain(model: Model, x: Any, case: int = 0, *, grid: Any = None) -> Explanation:
    """Explain one case's prediction by the ensemble members and training neighbours behind it.

    Args:
        model: A fitted model.
        x: New cases, in any form that `predict` accepts.
        case: The row of `x` to explain.
        grid: The positions of the points of `x`, as for `predict`.

    Returns:
        The prediction, with the contribution of each member and of each training case.
    """
    refuse_traced("explain", x=x)
    model = checked_model(model)
    require_classes(model, "explain", "use features and importance_along_grid")
    cases = training_of(model).cases
    new = cases.read_new(x, grid)
    size = n_cases(new)
    if not -size <= case < size:
        raise ValueError(f"case {case} does not exist: x has {size} cases")
    new = rows_of(new, [case])
    members, codes = active_members(model, chosen_fit(model)), np.asarray(cases.voting_codes)
    votes = votes_on(model, members, new)
    rows = distances_to(cases, model.ensemble, members, new)

    offset = baseline(model, chosen_fit(model), new)[0, :, 0]
    by_member = np.zeros((len(model.ensemble), len(offset)))
    by_member[members] = contributions(model, members, votes)[:, :, 0]
    n, population = len(training_of(model).all_cases), training_of(model).population
    voters = population.voters if population else slice(None)
    by_neighbour, influence = np.zeros((n, len(offset))), np.zeros(n)
    # What each member adds to the scores if its whole vote goes to one class.
    per_vote = contributions(model, members, np.eye(cases.n_classes)[None])
    weights = np.atleast_2d(model.coef).sum(axis=0)
    for row, (index, (distances, tolerance)) in enumerate(zip(members, rows, strict=True)):
        shares = _neighbour_shares(
            model.ensemble.members[index], votes[row, :, 0], distances, tolerance, codes
        )
        by_neighbour[voters] += shares[:, None] * per_vote[row].T[codes]
        influence[voters] += shares * weights[index] / weights.sum()

    scores = offset + by_member.sum(axis=0)
    predicted = probabilities(model, scores[:, None])[:, 0]
    return Explanation(
        label=model.classes[predicted.argmax()],
        probabilities=predicted,
        scores=scores,
        baseline=offset,
        by_member=by_member,
        by_neighbour=by_neighbour,
        influence=influence,
        x={name: covariate.values[0] for name, covariate in new.items()},
        model=model,
    )


def _neighbour_shares(
    member: Member,
    votes: Float[np.ndarray, " G"],
    distances: Float[np.ndarray, " n"],
    tolerance: Callable[[np.ndarray], np.ndarray],
    codes: Int[np.ndarray, " n"],
) -> Float[np.ndarray, " n"]:
    """Return each training case's share of one member's k-nearest-neighbour vote on a new case.

    The vote for each class is divided among the nearest training cases of that class, so that their
    shares add up to it exactly. Cases whose distances are tied within `tolerance` share equally.
    """
    distances = np.where(codes >= 0, distances, np.inf)
    shares = np.zeros(len(codes))
    for code in np.flatnonzero(votes > 0):
        in_class = np.flatnonzero(codes == code)
        d, n_neighbours = distances[in_class], votes[code] * member.k
        if member.kernel:
            radius = np.sort(distances)[member.k - 1].reshape(1, 1)
            weights = kernel_weights(distances[:, None], radius, tolerance(radius))[0, in_class, 0]
            weights = weights.astype(np.float64) + 1e-12 * (d == d.min())
        else:
            radius = np.sort(d)[np.clip(int(np.ceil(n_neighbours - 1e-4)), 1, len(d)) - 1]
            tied = np.abs(d - radius) <= tolerance(radius)
            closer = (d < radius) & ~tied
            weights = closer + tied * (n_neighbours - closer.sum()) / tied.sum()
        shares[in_class] = votes[code] * weights / weights.sum()
    return shares
