"""Tracing one prediction back to members and training cases."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Member, describe_member
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.evidence import evidence_along_grid
from fknn_jax._explanation.features import features
from fknn_jax._explanation.importance import importance_by
from fknn_jax._explanation.summary import by_feature
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._model.predict import (
    active_members,
    baseline,
    chosen_fit,
    contributions,
    probabilities,
    votes_on,
)
from fknn_jax._model.status import WEAK_SIGNAL
from fknn_jax._neighbours.examine import distances_to
from fknn_jax._neighbours.votes import kernel_weights
from fknn_jax._runtime.checks import refuse_traced


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """One prediction, split in two ways that both add up exactly.

    `scores` equals `baseline + by_member.sum(0)` and `baseline + by_neighbour.sum(0)`.

    Attributes:
        label: The predicted class.
        probabilities: Shape (G,).
        scores: The log odds of each class against the last, shape (G−1,). For an ordinal model,
            against all higher classes. For `fit_simple` and `fit_kernel`, the G probabilities.
        baseline: The part of `scores` that comes from intercepts and unpenalised terms.
        by_member: Each member's part, shape (p, len(scores)).
        by_neighbour: Each training case's part, shape (n, len(scores)).
        influence: Each training case's share of all votes, weighted by RFI. It sums to 1.
        x: The case's covariates, by name.
        model: The model that was explained.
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
        """The evidence for the predicted class at each point, by covariate.

        It is the log odds, per point, that are lost when a stretch around the point is replaced by
        that of similar curves of other classes. It follows a pattern wherever this case has it.
        The channels of a joint member are replaced one at a time, and those without RFI not at all.
        """
        model, code = self.model, int(self.probabilities.argmax())
        cases, rfi = training_of(model).cases, importance_by(model, "covariate")
        case = Covariates(
            (name, replace(cases.x[name], values=own[None])) for name, own in self.x.items()
        )
        return {
            name: evidence_along_grid(model, case, code, (name,))[0]
            if rfi.get(name) or name in cases.unpenalised_names
            else np.zeros(len(grid))
            for name, grid in model.ensemble.grids.items()
        }

    def __repr__(self) -> str:
        model, (second, best) = self.model, np.argsort(self.probabilities, kind="stable")[-2:]
        best, second = (best, second) if model.classes[best] == self.label else (second, best)
        parts = np.pad(self.by_member, ((0, 0), (0, len(model.classes) - len(self.scores))))
        margin = parts[:, best] - parts[:, second]
        versus = f"for {model.classes[best]} against {model.classes[second]}"
        if training_of(model).recipe.ordinal:
            stage = min(best, second)
            margin, versus = parts[:, stage], f"for {model.classes[stage]} against higher classes"
        kind, names = "Members", partial(describe_member, model.ensemble)
        if by_feature(model, None):
            found = features(model)
            kind, names = "Features", lambda i: found[i].name  # type: ignore[assignment]
            margin = np.array([margin[list(own.members)].sum() for own in found])
        lines = [f"Predicted {self.label} with probability {self.probabilities.max():.3f}"]
        lines += [f"Weak signal: {WEAK_SIGNAL}."] * model.weak_signal + [f"{kind}, {versus}:"]
        lines += [f"{margin[i]:>+9.3f}  {names(i)}" for i in _largest(np.abs(margin))]
        lines.append("Training cases, by share of the votes:")
        labels = model.classes[training_of(model).all_cases.codes]
        lines += [
            f"{self.influence[i]:>9.1%}  case {i} ({labels[i]})" for i in _largest(self.influence)
        ]
        return "\n".join(lines)


def _largest(values: np.ndarray) -> Int[np.ndarray, " few"]:
    return np.argsort(-values, kind="stable")[: min(5, np.count_nonzero(values))]


def explain(model: Model, x: Any, case: int = 0, *, grid: Any = None) -> Explanation:
    """The members and training neighbours behind the prediction for one case.

    Args:
        model: A fitted model.
        x: New cases, as for `predict`.
        case: The row of `x` to explain.
        grid: As for `predict`.
    """
    refuse_traced("explain", x=x)
    model = checked_model(model)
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
    one_vote = contributions(model, members, np.eye(cases.n_classes)[None])
    weights = np.atleast_2d(model.coef).sum(axis=0)
    for row, (index, (distances, tolerance)) in enumerate(zip(members, rows, strict=True)):
        shares = _shares(
            model.ensemble.members[index], votes[row, :, 0], distances, tolerance, codes
        )
        by_neighbour[voters] += shares[:, None] * one_vote[row].T[codes]
        influence[voters] += shares * weights[index] / weights.sum()

    scores = offset + by_member.sum(axis=0)
    chances = probabilities(model, scores[:, None])[:, 0]
    x = {name: own.values[0] for name, own in new.items()}
    return Explanation(
        model.classes[chances.argmax()],
        chances,
        scores,
        offset,
        by_member,
        by_neighbour,
        influence,
        x,
        model,
    )


def _shares(
    member: Member,
    votes: Float[np.ndarray, " G"],
    distances: Float[np.ndarray, " n"],
    tolerance: Callable[[np.ndarray], np.ndarray],
    codes: Int[np.ndarray, " n"],
) -> Float[np.ndarray, " n"]:
    """Hand each class's posterior to its nearest cases, so that the shares add up to it exactly."""
    distances = np.where(codes >= 0, distances, np.inf)
    shares = np.zeros(len(codes))
    for code in np.flatnonzero(votes > 0):
        own = np.flatnonzero(codes == code)
        d, mass = distances[own], votes[code] * member.k
        if member.kernel:
            radius = np.sort(distances)[member.k - 1].reshape(1, 1)
            part = kernel_weights(distances[:, None], radius, tolerance(radius))[0, own, 0]
            part = part.astype(np.float64) + 1e-12 * (d == d.min())
        else:
            radius = np.sort(d)[np.clip(int(np.ceil(mass - 1e-4)), 1, len(d)) - 1]
            tied = np.abs(d - radius) <= tolerance(radius)
            closer = (d < radius) & ~tied
            part = closer + tied * (mass - closer.sum()) / tied.sum()
        shares[own] = votes[code] * part / part.sum()
    return shares
