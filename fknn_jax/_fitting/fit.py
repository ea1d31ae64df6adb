"""The front door: check what the user brought, fill in the defaults, and fit."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from fknn_jax._ensemble.members import Ensemble, distance_numbers
from fknn_jax._fitting.automatic import automatic_ensemble
from fknn_jax._fitting.candidates import MANY_CASES
from fknn_jax._fitting.chance import WeakSignalWarning
from fknn_jax._fitting.estimate import estimate
from fknn_jax._fitting.folds import fewest_in_folds
from fknn_jax._fitting.lambdas import DEFAULT_SHARE
from fknn_jax._fitting.prices import named_members
from fknn_jax._fitting.search import VOTERS
from fknn_jax._fitting.shortlist import SURVIVORS
from fknn_jax._fitting.solving import DEFAULT_PENALTY
from fknn_jax._inputs.cases import Cases, read_cases
from fknn_jax._inputs.covariates import Covariates
from fknn_jax._logit.interface import (
    MAX_ITER,
    TOL,
    WORKING_SET,
    check_penalty,
    read_lambdas,
    read_settings,
)
from fknn_jax._logit.penalties import Penalty
from fknn_jax._model.model import CRITERIA, Model, Recipe
from fknn_jax._model.summary import WEAK_SIGNAL
from fknn_jax._neighbours.budget import check_job_memory
from fknn_jax._neighbours.posteriors import check_k
from fknn_jax._runtime.checks import count, read_weights, seed_of, warn
from fknn_jax._runtime.split import Split

COPIES = 6
"""Of the votes, that the host and the solver hold at once."""


def fit(
    x: Any,
    y: Any,
    *,
    ensemble: Ensemble | None = None,
    penalty: Penalty | None = None,
    select: str | float | None = None,
    grid: Any = None,
    lambdas: Sequence[float] | None = None,
    intercept: bool | None = None,
    ordinal: bool | Sequence[Any] = False,
    groups: Any = None,
    weights: Any = None,
    penalty_weights: Any = None,
    screen: bool | None = None,
    unpenalised: Sequence[str] = (),
    relax: float = 1.0,
    folds: int = 5,
    key: Any = 0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    mesh: Mesh | None = None,
    max_features: int | None = None,
    class_weight: Any = None,
    offset: str | None = None,
    max_voters: int | None = None,
) -> Model:
    """Fit a nearest-neighbour ensemble by a multinomial logit with nonnegative weights.

    Args:
        x: Curves of shape `(n, T)` or `(n, channels, T)`, or a dict of named covariates: curves
            `(n, T)` of any lengths, numbers `(n,)` and categories `(n,)`. A list of recordings
            `(channels, T)` of unequal length is stretched over one grid, by default 0 … 1, and
            their lengths become the covariate "duration".
        y: A label per case, of any type.
        ensemble: The members. By default `presets.automatic`.
        penalty: `Lasso`, `ClassLasso`, `Cats` or your own `Penalty`. By default `Lasso(ridge=10)`,
            with `screen`.
        select: How lambda is chosen: "aic", "bic", "cv", "cv_1se" (the largest lambda within one
            standard error of the best), or a number, which is a fixed share of lambda max. By
            default the share 0.03, or "aic" if `lambdas` are given.
        grid: The positions of the points, rising or falling, or a dict of them by covariate.
            By default the ensemble's, a numeric DataFrame header, or 1 … T.
        lambdas: The path. By default 50 values from lambda max down to a hundredth of it, or to a
            thousandth with at least as many cases as members; for a fixed share, 8 values down
            to that share.
        intercept: Whether to fit unpenalised intercepts. By default only if no `penalty` is given.
        ordinal: `True`, or the classes from lowest to highest, for a sequential logit. It always
            has intercepts.
        groups: A label per case, such as a speaker. Leave-one-out and cross-validation then
            leave out whole groups.
        weights: Case weights in the likelihood. Cases of weight 0 are not neighbours either.
        penalty_weights: A factor on each member's penalty: 0 frees it, infinity excludes it.
        screen: Whether to exclude members that agree with the labels no better than chance would
            among so many, and to penalise borderline ones more. By default only if no `penalty`
            is given.
        unpenalised: Keys of `x` that enter as plain terms, such as a batch. Implies `intercept`.
        relax: Below 1, the members selected at each lambda are refitted with that share of their
            penalty; 0 removes it.
        folds: The number of stratified folds for cross-validation.
        key: A JAX key or an integer that decides the folds and any sample.
        tol: The optimality conditions must hold to `tol · λ`.
        max_iter: The most Newton steps per lambda.
        mesh: Devices among which the cases are split. Each holds only its share of the votes.
        max_features: Use at most this many features, all of them named, and refit on those.
        class_weight: "balanced", so that every class weighs the same, or a dict of factors by
            label. It multiplies `weights`, and implies `intercept`.
        offset: A key of `x` whose values are added to the log odds against the last class: shape
            `(n, G−1)`, or `(n,)` for all alike. New cases need it too.
        max_voters: Let a sample of at most this many cases be the neighbours, so that time grows
            only linearly. All cases still inform the regressions and the weights. By default 8192
            without an `ensemble`; with one, all cases vote.

    Warns:
        WeakSignalWarning: No `penalty` was given, and the fit found no more than chance would.

    Raises:
        ValueError: The input is not usable; the message says why.
        TypeError: An argument is of the wrong kind.
        RuntimeError: No lambda that could be chosen converged.
    """
    guarded = penalty is None
    screen = guarded if screen is None else bool(screen)
    penalty = DEFAULT_PENALTY if penalty is None else penalty
    check_penalty(penalty)
    read_settings(tol, max_iter, WORKING_SET)
    if not 0 <= relax <= 1:
        raise ValueError(f"relax must lie between 0 and 1, not {relax}")
    is_ordinal = not isinstance(ordinal, bool | np.bool_) or bool(ordinal)
    cases = read_cases(x, y, grid, groups, weights, unpenalised, ordinal, class_weight, offset)
    intercept = guarded if intercept is None else intercept
    recipe = Recipe(
        "logit",
        jax.tree.map(float, penalty),
        _read_select(select, lambdas),
        None if lambdas is None else tuple(read_lambdas(lambdas).tolist()),
        bool(intercept or is_ordinal or len(unpenalised) or class_weight is not None),
        is_ordinal,
        screen,
        float(relax),
        count(folds, "folds", 2),
        seed_of(key),
        float(tol),
        int(max_iter),
        automatic=ensemble is None,
        guarded=guarded,
        max_features=None if max_features is None else count(max_features, "max_features"),
        max_voters=_read_max_voters(max_voters, len(cases), ensemble is None),
    )
    voters = None
    if str(select).startswith("cv"):
        voters = fewest_in_folds(cases, recipe.folds, recipe.seed)
    cases, ensemble = with_ensemble(cases, ensemble, None, voters)
    _check_memory(cases, ensemble, recipe, mesh)
    if voters is not None:
        check_k(ensemble, voters, " in a fold")
    factors = read_weights(penalty_weights, len(ensemble), "penalty_weights", infinite=True)
    if max_features is not None and not named_members(ensemble).any():
        raise ValueError("max_features needs named features, and the ensemble has only filters")
    model = estimate(cases, ensemble, factors, recipe, mesh)
    if model.weak_signal:
        warn(f"{WEAK_SIGNAL}; do not interpret this model's features", WeakSignalWarning)
    return model


def with_ensemble(
    cases: Cases, ensemble: Ensemble | None, copies: int | None, voters: int | None = None
) -> tuple[Cases, Ensemble]:
    """The cases and their members, if that many `copies` of the posteriors fit in memory."""
    if ensemble is None:
        bound, ensemble = cases.bound_to(automatic_ensemble(cases, voters=voters))
        # Its members go by grid, but the channels of an array will be matched in the user's order.
        cases = replace(bound, x=Covariates((name, bound.x[name]) for name in cases.x))
    else:
        cases, ensemble = cases.bound_to(ensemble)
    if copies:
        check_job_memory(ensemble, cases, copies)
    return cases, ensemble


def _check_memory(cases: Cases, ensemble: Ensemble, recipe: Recipe, mesh: Mesh | None) -> None:
    copies = COPIES * Split(len(cases), mesh).fraction * (1 + str(recipe.select).startswith("cv"))
    if recipe.max_voters and recipe.automatic:
        copies *= min(1, SURVIVORS[1] / (distance_numbers(ensemble).max() + 1))
    check_job_memory(ensemble, cases, copies, voters=recipe.max_voters)


def _read_max_voters(given: Any, n: int, automatic: bool) -> int | None:
    """None where the search is exact."""
    most = (VOTERS if automatic else n) if given is None else count(given, "max_voters", 2)
    return most if n > most or (automatic and n > MANY_CASES) else None


def _read_select(select: Any, lambdas: Any) -> str | float:
    if select is None:
        return DEFAULT_SHARE if lambdas is None else "aic"
    if isinstance(select, str) and select in CRITERIA:
        return select
    if not isinstance(select, Real) or not 0 < float(select) <= 1:
        raise ValueError(f"select must be one of {CRITERIA} or a share in (0, 1], not {select!r}")
    if lambdas is not None:
        raise ValueError("select is a share of lambda max, so it cannot be combined with lambdas")
    return float(select)
