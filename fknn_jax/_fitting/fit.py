"""The public function `fit`: it checks the input, fills in defaults and runs the pipeline."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from fknn_jax._ensemble.kinds import has_joint_members, named_members
from fknn_jax._ensemble.members import Ensemble, distance_numbers, has_traced_parameters
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._fitting.cautions import cautions, weak_signal_message
from fknn_jax._fitting.folds import fewest_voters_in_folds
from fknn_jax._fitting.options import given_or, read_recipe
from fknn_jax._fitting.pipeline import estimate
from fknn_jax._fitting.proposal.automatic import Candidates, automatic_ensemble, untraceable_error
from fknn_jax._fitting.proposal.candidates import MANY_CASES
from fknn_jax._fitting.subsampling import KEPT_AFTER_RERANKING
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates
from fknn_jax._inputs.response import looks_measured
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._logit.interface import (
    MAX_ITER,
    TOL,
)
from fknn_jax._logit.penalties import Penalty
from fknn_jax._model.model import Model, checked_model
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import ConvergenceWarning, WeakSignalWarning
from fknn_jax._neighbours.memory_estimate import check_job_memory
from fknn_jax._neighbours.posteriors import check_k
from fknn_jax._runtime.arrays import is_traced
from fknn_jax._runtime.checks import read_weights, refuse_traced, warn
from fknn_jax._runtime.settings import full_precision
from fknn_jax._runtime.split import Split

VOTE_COPIES = 6
"""The number of copies of the array of votes that a fit has in memory at once.

It serves only to estimate the memory that a fit needs, before the fit starts.
"""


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
    """Fit a classifier for curves that combines many k-nearest-neighbour votes.

    Each member of the ensemble compares curves in one way, such as by their slopes in one window,
    and votes with the class frequencies among a case's k nearest neighbours. A multinomial logit is
    fitted to the leave-one-out votes on the training cases. Its weights are nonnegative, and a
    lasso penalty of strength lambda sets many of them to zero.

    `fit(x, y)` needs no tuning. It switches on four additions to the method of Fuchs, Pößnecker and
    Tutz: `intercept`, `screen`, `test` and `prefer_local`. If you pass a `penalty`, all four are
    off by default, which gives the method of their paper. You can also set each one yourself.

    `fit` works under `jit`, `vmap` and `grad`. The curves, the class codes, `groups`, `weights`,
    `key`, `lambdas`, `penalty_weights`, a number given as `select` and the parameters of the
    penalty may be traced. A traced fit cannot raise errors or warn about values, so check
    `model.converged` and `model.weak_signal`.

    Below, n is the number of cases, T the number of points in a curve and G the number of classes.
    Lambda max is the smallest lambda at which all penalised weights are zero.

    Args:
        x: The training curves, of shape `(n, T)` or `(n, channels, T)`. It can also be a dict of
            named covariates: curves `(n, T)`, each with its own T, numbers `(n,)` and categories
            `(n,)`. Or it can be a list of one array `(channels, T)` per case, of unequal lengths,
            which are stretched onto one grid, by default from 0 to 1. Their lengths then become the
            covariate "duration".
        y: The class label of each case, of any type. If `n_classes` is given, the labels must be
            the integer codes 0 … G−1.
        ensemble: The members whose votes are combined, as built by `fk.ensemble`. By default they
            are chosen to suit the data, as by `presets.automatic`.
        penalty: The penalty on the members' weights: `Lasso`, `ClassLasso`, `Cats`, `SparseCats` or
            your own `Penalty`. The default is `Lasso(ridge=10)`. Passing one also changes the
            defaults of `intercept`, `screen`, `test` and `prefer_local` to `False`.
        select: How lambda is chosen. A number in (0, 1] fixes it at that fraction of lambda max.
            "aic" and "bic" minimise the information criterion, and "cv" the cross-validated Brier
            score. "cv_1se" takes the largest lambda whose Brier score is within one standard error
            of the best. The default is 0.03, or "aic" if `lambdas` is given.
        grid: The positions of a curve's points, such as wavelengths or times, in increasing or
            decreasing order. For a dict `x` it can be a dict by covariate. The default is the
            ensemble's grid, the numeric column names of a DataFrame, or 1 … T.
        lambdas: The values of lambda at which the model is fitted, and among which `select`
            chooses. The default is 50 values on a log scale from lambda max down to 1/100 of it if
            there are fewer cases than members, and otherwise down to 1/1000. If `select` is a
            number, there are 8 values down to that fraction, and `lambdas` cannot be given.
        intercept: Whether the logit has unpenalised intercepts. On by default unless you pass a
            `penalty`, and always on with `ordinal`, `unpenalised` or `class_weight`.
        ordinal: For ordered classes, a list of the labels from lowest to highest, or `True` if the
            labels have a natural order. The model is then a sequential (continuation-ratio) logit,
            which compares each class with all higher ones.
        groups: A label for each case that marks the cases that are not independent, such as
            replicates of one sample or recordings of one speaker. Cases of the same group do not
            vote on each other, and cross-validation keeps them in the same fold.
        weights: A nonnegative weight for each case in the log-likelihood. A case of weight 0 is
            left out, and is not used as a neighbour either.
        penalty_weights: A factor on the penalty of each member, by default 1. A factor of 0 leaves
            the member unpenalised, and infinity excludes it.
        screen: Whether to screen the members by a score test of each. Members that agree with the
            labels no better than expected by chance among so many are excluded, and borderline ones
            are penalised more. With `groups`, the votes are first corrected for the change in class
            frequencies that leaving out a group causes. On by default unless you pass a `penalty`.
        unpenalised: Keys of a dict `x`, such as age or batch, that enter the logit directly as
            ordinary unpenalised covariates. Each must have one number or category per case.
        relax: A number from 0 to 1, for the relaxed lasso. Below 1, the members selected at each
            lambda are fitted again with their penalty multiplied by `relax`, so 0 gives an
            unpenalised refit. The default, 1, does not refit.
        folds: The number of stratified folds when `select` is "cv" or "cv_1se".
        key: An integer seed or a JAX random key. It determines the folds, the permutations of
            `test` and any subsample of the cases.
        tol: The solver's tolerance. It stops when the optimality conditions hold to within `tol`
            times lambda.
        max_iter: The largest number of Newton steps at each lambda.
        mesh: A JAX mesh of devices among which the cases are divided. Each device holds only the
            votes on its part of the cases.
        max_features: The largest number of features that the model may use, to make it easier to
            interpret. A feature is one aspect of the curves, such as the slope in one window. The
            features with the most weight are kept, and the model is fitted again on them. Members
            on random convolution filters, which cannot be interpreted, are excluded.
        class_weight: "balanced" to give every class the same total weight, or a dict from class
            labels to factors. The factors multiply `weights`.
        offset: A key of a dict `x` whose values are added, with a fixed coefficient of 1, to the
            log odds of each class against the last. They have shape `(n, G−1)`, or `(n,)` to add
            the same value for every class. New cases must have this key too.
        max_voters: The largest number of training cases that serve as neighbours. If there are
            more, a sample of this size is drawn, so that the time grows only linearly with n. All
            cases are still used to fit the weights and any `Ridge` semi-metrics. The default is
            8192, or no limit if you pass an `ensemble`.
        n_classes: The number of classes, G. It is required if `y` is traced.
        test: Whether to run a permutation test of the hypothesis that the curves are unrelated to
            the labels. If it is not rejected at 5%, `model.weak_signal` is true and `fit` warns. If
            it is not rejected, or only narrowly, and `select` is a number, the predicted
            probabilities are also shrunk towards the class frequencies. On by default unless you
            pass a `penalty`. With `unpenalised` or `offset`, it tests whether the curves add
            anything to those, and shrinks towards the fit with them alone.
        prefer_local: Whether to penalise wide windows and random filters more than narrow windows,
            so that the model shows where on the curve the classes differ. On by default unless you
            pass a `penalty` or an `ensemble`.

    Returns:
        The fitted model, for `predict`, `features` and `validate`. Print it for a summary.

    Warns:
        WeakSignalWarning: The permutation test found no evidence that the curves are related to the
            labels.
        ConvergenceWarning: The solver did not converge at some lambdas, which were not chosen.
        UserWarning: The cases seem to include replicates although there are no `groups`, or a
            channel is stuck or saturated in some classes.

    Raises:
        ValueError: The input cannot be used; the message says why.
        TypeError: An argument has the wrong type, or an option cannot be used under a trace.
        RuntimeError: The solver did not converge at any lambda that could be chosen.
    """
    refuse_traced("fit", grid=grid, relax=relax, tol=tol, folds=folds, max_iter=max_iter)
    refuse_traced("fit", option=(intercept, ordinal, screen, test, prefer_local))
    refuse_traced("fit", size=(n_classes, max_features, max_voters))
    if not 0 <= relax <= 1:
        raise ValueError(f"relax must lie between 0 and 1, not {relax}")
    cases = read_cases(
        x, y, grid, groups, weights, unpenalised, ordinal, class_weight, offset, n_classes
    )
    is_ordinal = not isinstance(ordinal, bool | np.bool_) or bool(ordinal)
    needs_intercept = is_ordinal or bool(cases.unpenalised) or class_weight is not None
    if needs_intercept and intercept is not None and not intercept:
        warn("ordinal, unpenalised and class_weight need intercepts, so intercept=False is ignored")

    if n_classes is None and looks_measured(cases.classes.array(), len(cases)):
        warn(
            f"y has {cases.n_classes} different numbers among {len(cases)} cases, and each is "
            "treated as a class; to predict a measured quantity, use fk.regress"
        )

    recipe = read_recipe(
        cases,
        ensemble,
        penalty=penalty,
        select=select,
        lambdas=lambdas,
        key=key,
        screen=screen,
        test=test,
        folds=folds,
        tol=tol,
        max_iter=max_iter,
        max_features=max_features,
        max_voters=max_voters,
    )
    recipe = replace(
        recipe,
        intercept=needs_intercept or given_or(intercept, penalty is None),
        ordinal=is_ordinal,
        prefer_local=given_or(prefer_local, penalty is None and ensemble is None),
        relax=float(relax),
    )
    return fitted(cases, ensemble, recipe, penalty_weights, mesh)


def fitted(
    cases: Cases,
    ensemble: Ensemble | None,
    recipe: Recipe,
    penalty_weights: Any,
    mesh: Mesh | None = None,
) -> Model:
    """Run the pipeline on checked cases, and turn its status into errors and warnings."""
    if is_traced(cases, recipe, penalty_weights):
        _check_traceable(cases, recipe, mesh)
    cases, ensemble = _propose(cases, ensemble, recipe)
    _check_memory(cases, ensemble, recipe, mesh)
    factors = read_weights(penalty_weights, len(ensemble), "penalty_weights", infinite=True)
    with full_precision():
        model = estimate(cases, Candidates(ensemble, factors), recipe, mesh)
    if is_traced(model):
        return model
    is_weak = checked_fit(model).weak_signal
    for caution in cautions(cases):
        warn(caution)
    if is_weak:
        warn(weak_signal_message(cases), WeakSignalWarning)
    return model


def checked_fit(model: Model) -> Model:
    """Raise the error for any failure that was recorded while fitting `model`, or else return it.

    It also warns if the solver did not converge at some lambdas, on all cases or in a fold.
    """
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
    """Return the cases and an ensemble with their covariates and grids matched to each other.

    If `ensemble` is None the default one is built, with at most `voters` neighbours in a vote.
    Unless `copies` is None, this also checks that so many copies of the votes fit in memory.
    """
    if ensemble is None:
        bound, ensemble = cases.bound_to(automatic_ensemble(cases, voters=voters))
        # The default ensemble orders the covariates by grid. Restore the user's order, in which
        # the channels of a new array will be matched to them.
        cases = replace(bound, x=Covariates((name, bound.x[name]) for name in cases.x))
    else:
        cases, ensemble = cases.bound_to(ensemble)
    if has_traced_parameters(ensemble):
        raise TypeError(
            "a model cannot hold semi-metrics with traced parameters; use fk.posteriors with a "
            "temperature, and then fk.fit_path"
        )
    if copies:
        check_job_memory(ensemble, cases, copies)
    return cases, ensemble


def _propose(cases: Cases, given: Ensemble | None, recipe: Recipe) -> tuple[Cases, Ensemble]:
    """Return the cases and the ensemble of a fit, which is the `given` one or else the default.

    Under cross-validation, no k may exceed the number of neighbours available in any fold.
    """
    if recipe.cross_validates and not is_traced(cases, recipe.key):
        voters = fewest_voters_in_folds(cases, recipe.folds, recipe.seed)
        cases, ensemble = with_ensemble(cases, given, None, voters)
        check_k(ensemble, voters, " in a fold")
    else:
        cases, ensemble = with_ensemble(cases, given, None)
        if recipe.cross_validates and given is None:
            # Traced folds are unknown here, so bound the number of voters. A fold exceeds its even
            # share by about one group of each class, and a case's own group is left out as well.
            n, largest = cases.present.sum(), cases.present.sum() - cases.fewest_voters
            voters = max(n - n // recipe.folds - (cases.n_classes + 1) * largest, 1)
            if automatic_ensemble(cases, voters=voters).members != ensemble.members:
                raise untraceable_error(
                    "limits k by the sizes of the folds when they are this large"
                )
    if given is None and recipe.test and is_traced(recipe.key) and has_joint_members(ensemble):
        raise untraceable_error("chooses among channels again for each random permutation")
    if recipe.max_features and not named_members(ensemble).any():
        raise ValueError(
            "max_features needs named features, but the ensemble has only random filters; add "
            "other semi-metrics, or leave out max_features"
        )
    return cases, ensemble


def _check_traceable(cases: Cases, recipe: Recipe, mesh: Mesh | None) -> None:
    """Raise a TypeError if the fit uses a subsample of the cases as neighbours, or a device mesh.
    Neither can be done under a JAX trace.

    It also warns if rounding a float64 covariate to float32 would lose the differences between
    cases.
    """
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
        rounding = np.finfo(np.float32).eps * np.median(abs(values))
        spread = values.std(axis=0).max()
        if rounding > 0.01 * spread > 0:
            warn(
                f"{covariate_label(name)} of x has a large offset, and a traced fit stores it in "
                "float32, which loses the differences between cases; subtract the offset"
            )


def _check_memory(cases: Cases, ensemble: Ensemble, recipe: Recipe, mesh: Mesh | None) -> None:
    """Check that the votes and the neighbour search of this fit are expected to fit in memory."""
    copies = VOTE_COPIES * Split(len(cases), mesh).fraction
    if recipe.cross_validates:  # A fold's votes are in memory beside those of the whole fit.
        copies *= 2
    if recipe.max_voters and recipe.automatic:  # Only preselected members vote on all cases.
        copies *= min(1, KEPT_AFTER_RERANKING / (distance_numbers(ensemble).max() + 1))
    check_job_memory(ensemble, cases, copies, voters=recipe.max_voters)
