"""The front door: check what the user brought, fill in the defaults, and fit."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import Ensemble, distance_numbers, is_movable
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._fitting.folds import fewest_in_folds
from fknn_jax._fitting.pipeline import estimate
from fknn_jax._fitting.proposal.automatic import Candidates, automatic_ensemble, untraceable
from fknn_jax._fitting.proposal.candidates import MANY_CASES
from fknn_jax._fitting.subsampling import AFTER_TRIAL, MAX_VOTERS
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
from fknn_jax._model.model import Model, checked_model
from fknn_jax._model.recipe import CRITERIA, DEFAULT_PENALTY, Recipe
from fknn_jax._model.status import WEAK_SIGNAL, ConvergenceWarning, WeakSignalWarning
from fknn_jax._neighbours.memory_estimate import check_job_memory
from fknn_jax._neighbours.posteriors import check_k
from fknn_jax._runtime.arrays import is_traced
from fknn_jax._runtime.checks import count, read_weights, refuse_traced, warn
from fknn_jax._runtime.keys import read_key
from fknn_jax._runtime.settings import full_precision
from fknn_jax._runtime.split import Split

VOTE_COPIES = 6
"""The number of copies of the votes that are in memory at once."""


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
    n_classes: int | None = None,
    test: bool | None = None,
    prefer_local: bool | None = None,
) -> Model:
    """Fit a nearest-neighbour ensemble by a multinomial logit with nonnegative weights.

    It works under `jit`, `vmap` and `grad`. The curves, codes, `groups`, `weights`, `key`,
    `lambdas`, `penalty_weights`, a share as `select` and the penalty's numbers may be traced. A
    traced fit cannot raise or warn about values, so read `converged` and `weak_signal`.

    Without a `penalty`, `intercept`, `screen`, `test` and `prefer_local` are on. With one they are
    off, which is the paper's method. Each can be set by itself.

    Args:
        x: Curves of shape `(n, T)` or `(n, channels, T)`, or a dict of named covariates: curves
            `(n, T)` of any lengths, numbers `(n,)` and categories `(n,)`. A list of recordings
            `(channels, T)` of unequal length is stretched over one grid, by default 0 … 1, and
            their lengths become the covariate "duration".
        y: A label per case, of any type. With `n_classes`, the codes 0 … G−1.
        ensemble: The members. By default `presets.automatic`.
        penalty: `Lasso`, `ClassLasso`, `Cats` or your own `Penalty`. By default `Lasso(ridge=10)`.
        select: How lambda is chosen: "aic", "bic", "cv", "cv_1se" (the largest lambda within one
            standard error of the best), or a number, which is a fixed share of lambda max. By
            default the share 0.03, or "aic" if `lambdas` are given.
        grid: The positions of the points, rising or falling, or a dict of them by covariate.
            By default the ensemble's, a numeric DataFrame header, or 1 … T.
        lambdas: The path. By default 50 values from lambda max down to a hundredth of it, or to a
            thousandth with at least as many cases as members; for a fixed share, 8 values down
            to that share.
        intercept: Whether to fit unpenalised intercepts.
        ordinal: `True`, or the classes from lowest to highest, for a sequential logit. It always
            has intercepts.
        groups: A label per case, such as a speaker. Leave-one-out and cross-validation then
            leave out whole groups.
        weights: Case weights in the likelihood. Cases of weight 0 are not neighbours either.
        penalty_weights: A factor on each member's penalty: 0 frees it, infinity excludes it.
        screen: Whether to exclude members that agree with the labels no better than chance would
            among so many, and to penalise borderline ones more.
        unpenalised: Keys of `x` that enter as plain terms, such as a batch. Implies `intercept`.
        relax: Below 1, the members selected at each lambda are refitted with that share of their
            penalty; 0 removes it.
        folds: The number of stratified folds for cross-validation.
        key: A JAX key or an integer that decides the folds, the permutations and any sample.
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
        n_classes: The number of classes, G. It is needed if `y` is traced.
        test: Whether to test the members against permuted labels, and to move the probabilities of
            a weak or doubtful signal towards the class frequencies.
        prefer_local: Whether to penalise wide windows and random filters more, so that the model
            says where the classes differ. It is off by default for your own `ensemble`.

    Warns:
        WeakSignalWarning: The `test` found no more than chance would.

    Raises:
        ValueError: The input is not usable; the message says why.
        TypeError: An argument is of the wrong kind.
        RuntimeError: No lambda that could be chosen converged.
    """
    refuse_traced("fit", grid=grid, relax=relax, tol=tol, folds=folds, max_iter=max_iter)
    refuse_traced("fit", option=(intercept, ordinal, screen, test, prefer_local))
    refuse_traced("fit", size=(n_classes, max_features, max_voters))
    read_settings(tol, max_iter, WORKING_SET)
    if not 0 <= relax <= 1:
        raise ValueError(f"relax must lie between 0 and 1, not {relax}")
    cases = read_cases(
        x, y, grid, groups, weights, unpenalised, ordinal, class_weight, offset, n_classes
    )
    is_ordinal = not isinstance(ordinal, bool | np.bool_) or bool(ordinal)
    needs_intercept = is_ordinal or bool(cases.unpenalised) or class_weight is not None
    if needs_intercept and intercept is not None and not intercept:
        warn("ordinal, unpenalised and class_weight need intercepts, so intercept=False is ignored")

    default = penalty is None
    recipe = Recipe(
        method="logit",
        penalty=_read_penalty(penalty),
        **_read_select(select, lambdas),
        key=read_key(key),
        intercept=needs_intercept or _given_or(intercept, default),
        ordinal=is_ordinal,
        screen=_given_or(screen, default),
        test=_given_or(test, default),
        prefer_local=_given_or(prefer_local, default and ensemble is None),
        relax=float(relax),
        folds=count(folds, "folds", 2),
        tol=float(tol),
        max_iter=int(max_iter),
        automatic=ensemble is None,
        max_features=None if max_features is None else count(max_features, "max_features"),
        max_voters=_read_max_voters(max_voters, len(cases), ensemble is None),
    )
    if is_traced(cases, recipe, penalty_weights):
        _check_traceable(cases, recipe, mesh)
    cases, ensemble = _propose(cases, ensemble, recipe)
    _check_memory(cases, ensemble, recipe, mesh)
    factors = read_weights(penalty_weights, len(ensemble), "penalty_weights", infinite=True)
    with full_precision():
        model = estimate(cases, Candidates(ensemble, factors), recipe, mesh)
    if not is_traced(model) and checked_fit(model).weak_signal:
        warn(f"{WEAK_SIGNAL}; do not interpret this model's features", WeakSignalWarning)
    return model


def checked_fit(model: Model) -> Model:
    """Turn the status of a concrete fit into an error or a warning."""
    model = checked_model(model)
    unusable = ~model.path.converged | np.isinf(model.criteria.get("cv", 0))
    if unusable.any():
        warn(
            f"{unusable.sum()} of {len(unusable)} lambdas did not converge and could not be "
            "chosen; raise max_iter or tol",
            ConvergenceWarning,
        )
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
    if is_movable(ensemble):
        raise TypeError(
            "a model cannot hold semi-metrics with traced parameters; use fk.posteriors with a "
            "temperature, and then fk.fit_path"
        )
    if copies:
        check_job_memory(ensemble, cases, copies)
    return cases, ensemble


def _propose(cases: Cases, given: Ensemble | None, recipe: Recipe) -> tuple[Cases, Ensemble]:
    """Under cross-validation, every k must also suit the smallest training part."""
    if recipe.cross_validates and not is_traced(cases, recipe.key):
        voters = fewest_in_folds(cases, recipe.folds, recipe.seed)
        cases, ensemble = with_ensemble(cases, given, None, voters)
        check_k(ensemble, voters, " in a fold")
    else:
        cases, ensemble = with_ensemble(cases, given, None)
        if recipe.cross_validates and given is None:
            # A fold exceeds its share by about a group of each class, and one more is left out.
            n, largest = cases.present.sum(), cases.present.sum() - cases.fewest_voters
            voters = max(n - n // recipe.folds - (cases.n_classes + 1) * largest, 1)
            if automatic_ensemble(cases, voters=voters).members != ensemble.members:
                raise untraceable("chooses k by the sizes of such large folds")
    if recipe.max_features and not named_members(ensemble).any():
        raise ValueError("max_features needs named features, and the ensemble has only filters")
    return cases, ensemble


def _check_traceable(cases: Cases, recipe: Recipe, mesh: Mesh | None) -> None:
    if recipe.max_voters:
        raise TypeError(
            f"a fit that subsamples, as the default does beyond {MANY_CASES} cases, cannot be "
            "traced; pass ensemble= without max_voters for an exact search, or fit outside jit"
        )
    if mesh is not None:
        raise TypeError(
            "a fit with a mesh cannot be traced; leave out mesh=, or fit outside jit, or use "
            "fk.posteriors and fk.fit_path, which take a mesh under jit"
        )
    for name, covariate in cases.x.items():
        values = covariate.values
        if is_traced(values) or values.dtype == jax.dtypes.canonicalize_dtype(values.dtype):
            continue
        rounding, spread = (
            np.finfo(np.float32).eps * np.median(abs(values)),
            values.std(axis=0).max(),
        )
        if rounding > 0.01 * spread > 0:
            warn(
                f"{covariate_label(name)} of x has a large offset, and a model that leaves the "
                "trace holds it in float32, which loses its differences; subtract the offset"
            )


def _check_memory(cases: Cases, ensemble: Ensemble, recipe: Recipe, mesh: Mesh | None) -> None:
    copies = VOTE_COPIES * Split(len(cases), mesh).fraction * (1 + recipe.cross_validates)
    if recipe.max_voters and recipe.automatic:
        copies *= min(1, AFTER_TRIAL / (distance_numbers(ensemble).max() + 1))
    check_job_memory(ensemble, cases, copies, voters=recipe.max_voters)


def _given_or(flag: bool | None, default: bool) -> bool:
    return default if flag is None else bool(flag)


def _read_penalty(penalty: Any) -> Penalty:
    if penalty is None:
        return DEFAULT_PENALTY
    check_penalty(penalty)
    return jax.tree.map(lambda value: value * 1.0 if is_traced(value) else float(value), penalty)


def _read_max_voters(given: Any, n: int, automatic: bool) -> int | None:
    """The size of the sample that votes, or None where the search is exact."""
    most = (MAX_VOTERS if automatic else n) if given is None else count(given, "max_voters", 2)
    return most if n > most or (automatic and n > MANY_CASES) else None


def _read_select(select: Any, lambdas: Any) -> dict[str, Any]:
    """The fields of the recipe that say how lambda is chosen."""
    if lambdas is not None:
        lambdas = read_lambdas(lambdas) * 1.0
    if select is None:
        return {} if lambdas is None else {"select": "aic", "lambdas": lambdas}
    if isinstance(select, str) and select in CRITERIA:
        return {"select": select, "lambdas": lambdas}
    is_number = isinstance(select, Real) or (isinstance(select, jax.Array) and not select.ndim)
    if not is_number or not (is_traced(select) or 0 < float(select) <= 1):
        raise ValueError(f"select must be one of {CRITERIA} or a share in (0, 1], not {select!r}")
    if lambdas is not None:
        raise ValueError("select is a share of lambda max, so it cannot be combined with lambdas")
    return {"share": select * 1.0 if is_traced(select) else float(select)}
