"""The `Model` class that `fit` returns, and its private record of the training data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Path
from fknn_jax._model.recipe import CRITERIA, Recipe
from fknn_jax._model.status import Failure, Failures, error_for
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, static
from fknn_jax._runtime.tables import Document, as_html, as_text


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """The full training set of a model that uses only a sample of the cases as neighbours."""

    cases: Cases
    """All training cases, including those that are not in the sample of neighbours."""
    voters: Int[AnyArray, " voters"]
    """The row indices, in the full training set, of the cases that serve as neighbours."""
    members: tuple[int, ...] = static()
    """The indices of the ensemble members that were kept after a trial on a subsample of the cases,
    which saves time on large data. All other members have weight 0 at every penalty strength.
    """


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Training:
    """The private part of a `Model`: its training data, its settings and its diagnostics."""

    cases: Cases
    """The training cases among which neighbours are searched: all of them, or a sample."""
    penalty_weights: Float[AnyArray, " p"]
    """For each ensemble member, the factor that multiplies the lasso penalty on its weight, before
    the fit adjusts it to screen out uninformative members.
    """
    recipe: Recipe
    chosen_by: str = static(default="")
    """How the penalty strength lambda was chosen: a criterion such as "aic", "share" for a fixed
    fraction of the smallest lambda that makes all weights 0, or "value" if given to `Model.at`.
    """
    out_of_fold: Float[AnyArray, "L n G"] | None = None
    """The cross-validated class probabilities of each training case at each lambda, or None if the
    fit did not cross-validate.
    """
    weak_signal: Bool[AnyArray, ""] = np.False_
    shrinkage: Float[AnyArray, ""] | None = 1.0
    failures: Failures = 0
    """The bit flags of the `Failure`s that occurred during the fit, or 0 if there were none."""
    population: Population | None = None
    """The full training set if only a sample of it serves as neighbours, and otherwise None."""

    @property
    def all_cases(self) -> Cases:
        """All training cases, whether or not they serve as neighbours."""
        return self.population.cases if self.population else self.cases


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted ensemble of k-nearest-neighbour votes, as returned by `fit` and `regress`.

    A model is an immutable pytree. It contains the training curves, which it needs to find the
    neighbours of new cases. Under a JAX trace its numbers and flags are arrays, and `vmap` gives
    each of them a leading axis.

    Attributes:
        ensemble: The members (the individual k-NN classifiers), and the grids of the training
            curves.
        path: The fits at all lambdas. Its weights apply to the votes after division by `scale`.
        scale: The number by which each member's votes (posteriors) are divided, shape (p,).
        index: The position of the chosen lambda in `path`.
        criteria: The model selection criteria at each lambda: "df", "aic" and "bic". After
            cross-validation there are also "cv", the out-of-fold Brier score or mean squared error,
            and its standard error "cv_se".
    """

    path: Path
    scale: Float[AnyArray, " p"]
    index: Int[AnyArray, ""]
    criteria: dict[str, Float[AnyArray, " L"]]
    _training: Training
    ensemble: Ensemble = static()

    _printer: ClassVar[Callable[["Model"], Document]]

    @property
    def classes(self) -> np.ndarray:
        """The class labels, in sorted order or, for an ordinal model, from lowest to highest. The
        last one is the reference class of the logit.

        A model from `regress` has "high" and "low" here, for the cases above and below the median
        response. They serve only to stratify folds and to colour plots.
        """
        return self._training.cases.classes.array()

    @property
    def penalty(self) -> Penalty | None:
        """The penalty on the members' weights, such as a `Lasso`. It is None for models from
        `fit_simple` and `fit_kernel`, which average votes without a penalised regression.
        """
        return jax.tree.map(_python_scalar, self._training.recipe.penalty)

    @property
    def lambda_(self) -> float:
        """The chosen lambda, which is the strength of the penalty."""
        # `_python_scalar` would round the value, which then would not match `path.lambdas`.
        chosen = self._at_index(self.path.lambdas)
        return chosen if is_traced(chosen) or chosen.ndim else float(chosen)

    @property
    def coef(self) -> Float[AnyArray, "... p"]:
        """The nonnegative weights of the members at the chosen lambda.

        They are the logistic regression's coefficients on the members' votes divided by `scale`.
        The shape is (p,) for p members, or (G−1, p) if the penalty gives the G classes separate
        weights.
        """
        return self._at_index(self.path.coef)

    @property
    def converged(self) -> bool:
        """Whether the input was valid and the solver converged at the chosen lambda.

        Only a fit under a JAX trace can give False, because an eager `fit` raises an error instead.
        Print a failed model to see the cause.
        """
        return _python_scalar(self._at_index(self._usable_lambdas(self._training.chosen_by)))

    @property
    def at_grid_end(self) -> bool:
        """Whether a criterion such as AIC chose the first or the last converged lambda of the path.
        If so, a better lambda may lie outside the path.
        """
        usable = namespace(self.path.converged).asarray(self.path.converged)
        rank, count = self._at_index(usable.cumsum(axis=-1)), usable.sum(axis=-1)
        at_end = (count > 1) & ((rank == 1) | (rank == count))
        return _python_scalar(at_end & (self._training.chosen_by in CRITERIA))

    @property
    def weak_signal(self) -> bool:
        """Whether a test against randomly permuted labels found that the curves predict the labels
        no better than chance. See `WeakSignalWarning`.
        """
        return _python_scalar(self._training.weak_signal)

    @property
    def shrinkage(self) -> float | None:
        """The factor by which the log odds were shrunk towards the class frequencies.

        It is below 1 if the curves predicted the labels hardly better than they predict randomly
        permuted labels, and otherwise 1. `scale` and the intercepts already include it. It is None
        for a model loaded from a file older than format version 5.
        """
        return jax.tree.map(_python_scalar, self._training.shrinkage)

    @property
    def out_of_fold(self) -> Float[AnyArray, "n G"] | None:
        """The cross-validated class probabilities of the training cases at the chosen lambda.

        Each case is predicted by the fit that left out its fold. The shape is (n, G), or (n,)
        for the predictions of `regress`. The value is None unless the fit cross-validated.
        """
        found = jax.tree.map(self._at_index, self._training.out_of_fold)
        response = self._training.cases.response
        return found if found is None or response is None else response.in_units(found)

    def at(self, choice: float | str) -> "Model":
        """Return the model at another of its fitted penalty strengths (lambdas), without refitting.

        It can be traced.

        Args:
            choice: A lambda, for which the nearest one on the path is taken, or the criterion to
                choose by: "aic", "bic" and, after cross-validation, "cv" or "cv_1se".

        Returns:
            A copy of the model that predicts with the newly chosen lambda.
        """
        require_path(self)
        if not isinstance(choice, str):
            moved = self._at_nearest_lambda(choice)
        elif choice not in CRITERIA:
            raise ValueError(f"the criterion must be one of {CRITERIA}, not {choice!r}")
        elif choice.startswith("cv") and "cv" not in self.criteria:
            raise ValueError(f'{choice!r} needs a model that was fitted with select="cv"')
        else:
            moved = self._with_index(best_index(self.criteria, self.path.converged, choice), choice)
        if moved.converged is False:
            raise ValueError(
                f"the fit at lambda {moved.lambda_:g} did not converge; raise max_iter"
            )
        return moved

    def _at_nearest_lambda(self, value: Float[AnyArray, ""]) -> "Model":
        """Return the model at the lambda of its path that is nearest to `value` on a log scale.

        A value outside the path raises an error or, under a trace, marks the model as failed.
        """
        xp = namespace(self.path.lambdas, value)
        lambdas, value = xp.asarray(self.path.lambdas), xp.asarray(value)
        inside = (lambdas.min(axis=-1) * 0.999 <= value) & (value <= lambdas.max(axis=-1) * 1.001)
        if not is_traced(inside) and not inside.all():
            raise ValueError(
                f"lambda {value:g} is outside the path, {lambdas.min():g} … {lambdas.max():g}; "
                "pass lambdas= to fit"
            )
        gaps = abs(xp.log(lambdas + 1e-37) - xp.log(value + 1e-37))
        moved = self._with_index(xp.argmin(gaps, axis=-1), "value")
        if not is_traced(inside):
            return moved
        failures = moved._training.failures | Failure.OUTSIDE_PATH.unless(inside)
        path = replace(self.path, converged=self.path.converged & inside[..., None])
        return replace(moved, path=path, _training=replace(moved._training, failures=failures))

    def _with_index(self, index: Int[AnyArray, ""], chosen_by: str) -> "Model":
        training = replace(self._training, chosen_by=chosen_by)
        return replace(self, index=namespace(index).asarray(index), _training=training)

    def _at_index(self, along_path: AnyArray) -> AnyArray:
        """Return the entry of a per-lambda array that belongs to the chosen lambda.

        For models that `vmap` has stacked, it returns one entry for each model.
        """
        xp = namespace(along_path, self.index)
        along_path, index = xp.asarray(along_path), xp.asarray(self.index)
        return along_path[(*np.indices(index.shape, sparse=True), index)]

    def _usable_lambdas(self, chosen_by: str) -> Bool[AnyArray, " L"]:
        """Return a mask of the lambdas at which the solver converged. If lambda was chosen by
        cross-validation, the cross-validation score must also be finite.
        """
        if not chosen_by.startswith("cv"):
            return self.path.converged
        xp = namespace(self.path.converged, self.criteria["cv"])
        return xp.asarray(self.path.converged) & xp.isfinite(xp.asarray(self.criteria["cv"]))

    def _error(self) -> Exception | None:
        """Return the exception that explains why this model cannot be used, or None if it can.

        The model must not be traced. It is unusable if its fit failed, or if it is a stack of
        several models from `vmap`.
        """
        if np.ndim(self.index):
            return ValueError(
                f"these are {np.size(self.index)} stacked models; use jax.vmap over them, or take "
                "model i with jax.tree.map(lambda a: a[i], models)"
            )
        if self.converged:
            return None
        where = "any lambda" if self._training.chosen_by in CRITERIA else f"lambda {self.lambda_:g}"
        unconverged = RuntimeError(f"the solver did not converge at {where}; raise max_iter or tol")
        return error_for(self._training.failures) or unconverged

    @cached_property
    def _host_copy(self) -> "Model | None":
        """A cached copy of the model with NumPy arrays in place of JAX arrays, or None if it has no
        JAX arrays. Reading it raises an error if the fit failed or the model is a stack.
        """
        if error := self._error():
            raise error
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)):
            return None
        copy = jax.tree.map(np.asarray, self)
        recipe = copy._training.recipe
        recipe = replace(recipe, penalty=copy.penalty, share=_python_scalar(recipe.share))
        return replace(copy, _training=replace(copy._training, recipe=recipe))

    def _document(self) -> Document:
        """Return the content that is shown when the model is printed as text or HTML."""
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(hasattr(a, "shape") or np.isreal(a) for a in leaves):
            return [f"<Model of {len(self.ensemble)} members>"]
        if error := self._error():
            kind = "Stacked models" if np.ndim(self.index) else "Failed fit"
            return [f"<{kind} of {len(self.ensemble)} members: {error}>"]
        return Model._printer(checked_model(self))

    def __repr__(self) -> str:
        return as_text(self._document())

    def _repr_html_(self) -> str:
        return as_html(self._document())


def print_models_with(printer: Callable[[Model], Document]) -> None:
    """Register the function that builds the summary shown when a `Model` is printed.

    The summary lives in `_explanation`, which imports this module and so cannot be imported here.
    """
    Model._printer = printer


def _python_scalar(value: AnyArray) -> Any:
    """Convert a NumPy or JAX scalar to a Python scalar. Tracers and arrays are returned unchanged.

    Floats are converted through their shortest decimal form, so that float32 0.1 becomes 0.1 and
    not 0.10000000149.
    """
    if is_traced(value) or np.ndim(value):
        return value
    scalar = np.asarray(value)[()]
    return float(str(scalar)) if scalar.dtype.kind == "f" else scalar.item()


def best_index(
    criteria: dict[str, Float[AnyArray, " L"]], converged: Bool[AnyArray, " L"], rule: str
) -> Int[AnyArray, ""]:
    """Return the index of the converged lambda that minimises the criterion named by `rule`.

    For "cv_1se" it is the first (largest) lambda within one standard error of the minimum.
    """
    xp = namespace(criteria, converged)
    curve = xp.where(converged, criteria[rule.removesuffix("_1se")], np.inf)
    best = xp.argmin(curve, axis=-1, keepdims=True)
    if rule != "cv_1se":
        return best[..., 0]
    limit = xp.take_along_axis(curve + xp.asarray(criteria["cv_se"]), best, axis=-1)
    return xp.argmax(curve <= limit, axis=-1)


def checked_model(model: Model, allow_traced: bool = False) -> Model:
    """Check that `model` is a single, successfully fitted model, and return it in NumPy arrays.

    A traced model is returned unchanged if `allow_traced` is set, and is an error otherwise. Every
    function that takes a model calls this first.
    """
    if not isinstance(model, Model):
        raise TypeError(f"the first argument must be a fitted model, not {type(model).__name__}")
    if "_host_copy" in vars(model) or not is_traced(model):
        return model._host_copy or model
    if not allow_traced:
        raise TypeError(
            "only predictions, importance and Model.at take a traced model; return the model from "
            "jit, and explain, validate or save it outside"
        )
    return model


def training_of(model: Model, allow_traced: bool = False) -> Training:
    """Check a model as `checked_model` does, and return its training data and fit settings."""
    return checked_model(model, allow_traced)._training


def require_path(model: Model) -> None:
    """Raise an error unless the model was fitted along a path of penalty strengths (lambdas).

    Models from `fit_simple` and `fit_kernel` are not.
    """
    if not model._training.recipe.has_path:
        raise ValueError("this model has no lambda path; only those of fk.fit and fk.regress do")


def is_regression(model: Model) -> bool:
    """Return whether the model predicts a numeric response, and not a class."""
    return model._training.cases.response is not None


def require_classes(model: Model, what: str, advice: str) -> None:
    """Raise a TypeError, which ends with `advice`, if `what` is asked of a regression."""
    if is_regression(model):
        raise TypeError(f"{what} needs classes, but this model predicts a quantity; {advice}")
