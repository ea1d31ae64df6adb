"""A fitted model."""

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
    """All training cases of a model in which only a sample votes."""

    cases: Cases
    voters: Int[AnyArray, " voters"]
    """The rows of the cases that vote."""
    members: tuple[int, ...] = static()
    """The members that were preselected. The others have no weight at any lambda."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Training:
    """The private part of a model: what it was fitted on, how, and how that went."""

    cases: Cases
    """The cases that vote."""
    penalty_weights: Float[AnyArray, " p"]
    recipe: Recipe
    chosen_by: str = static(default="")
    """The criterion that chose lambda, or "share", or "value" after `Model.at`."""
    out_of_fold: Float[AnyArray, "L n G"] | None = None
    weak_signal: Bool[AnyArray, ""] = np.False_
    shrinkage: Float[AnyArray, ""] | None = 1.0
    failures: Failures = 0
    population: Population | None = None

    @property
    def all_cases(self) -> Cases:
        return self.population.cases if self.population else self.cases


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `fit` returns. It is an immutable pytree, and it holds the training curves.

    Under a trace its numbers and flags are arrays, and `vmap` gives each a leading axis.

    Attributes:
        ensemble: The members, with the grids of the training curves.
        path: The fits at all lambdas. Its weights are those of the scaled members.
        scale: What each member's posteriors are divided by, shape (p,).
        index: The position of the chosen lambda in `path`.
        criteria: Curves along the path: "df", "aic" and "bic"; after cross-validation also "cv",
            the out-of-fold Brier score, and its standard error "cv_se".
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
        """The labels, sorted or in their ordinal order. The last is the reference class."""
        return self._training.cases.classes.array()

    @property
    def penalty(self) -> Penalty | None:
        """The penalty; None for `fit_simple` and `fit_kernel`."""
        return jax.tree.map(_plain, self._training.recipe.penalty)

    @property
    def lambda_(self) -> float:
        """The chosen lambda."""
        chosen = self._chosen(self.path.lambdas)  # With all its digits, to match `path.lambdas`.
        return chosen if is_traced(chosen) or chosen.ndim else float(chosen)

    @property
    def coef(self) -> Float[AnyArray, "... p"]:
        """The weights of the scaled members at the chosen lambda: (p,) or (G−1, p)."""
        return self._chosen(self.path.coef)

    @property
    def converged(self) -> bool:
        """Whether the input was usable, and the solver converged at the chosen lambda.

        Outside a trace, `fit` raises an error instead. Print a failed model to see the cause.
        """
        return _plain(self._chosen(self._usable(self._training.chosen_by)))

    @property
    def at_grid_end(self) -> bool:
        """Whether a criterion chose an end of the path, so that a better lambda may lie beyond."""
        usable = namespace(self.path.converged).asarray(self.path.converged)
        rank, count = self._chosen(usable.cumsum(axis=-1)), usable.sum(axis=-1)
        at_end = (count > 1) & ((rank == 1) | (rank == count))
        return _plain(at_end & (self._training.chosen_by in CRITERIA))

    @property
    def weak_signal(self) -> bool:
        """Whether the fit found no more than chance would. See `WeakSignalWarning`."""
        return _plain(self._training.weak_signal)

    @property
    def shrinkage(self) -> float | None:
        """The factor on the log odds of a weak or doubtful signal, and otherwise 1.

        `scale` and the intercepts already include it. Files before format 5 give None.
        """
        return jax.tree.map(_plain, self._training.shrinkage)

    @property
    def out_of_fold(self) -> Float[AnyArray, "n G"] | None:
        """After cross-validation, each training case's probabilities from the fit without it."""
        return jax.tree.map(self._chosen, self._training.out_of_fold)

    def at(self, choice: float | str) -> "Model":
        """The model at another point of its path, without refitting. It can be traced.

        Args:
            choice: A lambda, for which the nearest one on the path is taken, or one of "aic",
                "bic" and, after cross-validation, "cv" and "cv_1se".
        """
        require_path(self)
        if not isinstance(choice, str):
            moved = self._nearest(choice)
        elif choice not in CRITERIA:
            raise ValueError(f"the criterion must be one of {CRITERIA}, not {choice!r}")
        elif choice.startswith("cv") and "cv" not in self.criteria:
            raise ValueError(f'{choice!r} needs a model that was fitted with select="cv"')
        else:
            moved = self._moved(best_index(self.criteria, self.path.converged, choice), choice)
        if moved.converged is False:
            raise ValueError(
                f"the fit at lambda {moved.lambda_:g} did not converge; raise max_iter"
            )
        return moved

    def _nearest(self, value: Float[AnyArray, ""]) -> "Model":
        xp = namespace(self.path.lambdas, value)
        lambdas, value = xp.asarray(self.path.lambdas), xp.asarray(value)
        inside = (lambdas.min(axis=-1) * 0.999 <= value) & (value <= lambdas.max(axis=-1) * 1.001)
        if not is_traced(inside) and not inside.all():
            raise ValueError(
                f"lambda {value:g} is outside the path, {lambdas.min():g} … {lambdas.max():g}; "
                "pass lambdas= to fit"
            )
        gaps = abs(xp.log(lambdas + 1e-37) - xp.log(value + 1e-37))
        moved = self._moved(xp.argmin(gaps, axis=-1), "value")
        if not is_traced(inside):
            return moved
        failures = moved._training.failures | Failure.OUTSIDE_PATH.unless(inside)
        path = replace(self.path, converged=self.path.converged & inside[..., None])
        return replace(moved, path=path, _training=replace(moved._training, failures=failures))

    def _moved(self, index: Int[AnyArray, ""], chosen_by: str) -> "Model":
        training = replace(self._training, chosen_by=chosen_by)
        return replace(self, index=namespace(index).asarray(index), _training=training)

    def _chosen(self, along_path: AnyArray) -> AnyArray:
        """The entry at the chosen lambda, also for models that `vmap` has stacked."""
        xp = namespace(along_path, self.index)
        along_path, index = xp.asarray(along_path), xp.asarray(self.index)
        return along_path[(*np.indices(index.shape, sparse=True), index)]

    def _usable(self, chosen_by: str) -> Bool[AnyArray, " L"]:
        if not chosen_by.startswith("cv"):
            return self.path.converged
        xp = namespace(self.path.converged, self.criteria["cv"])
        return xp.asarray(self.path.converged) & xp.isfinite(xp.asarray(self.criteria["cv"]))

    def _error(self) -> Exception | None:
        """Why this concrete model cannot be used, if it cannot."""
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
        """The model in NumPy arrays, or None if it is so already."""
        if error := self._error():
            raise error
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)):
            return None
        copy = jax.tree.map(np.asarray, self)
        recipe = copy._training.recipe
        recipe = replace(recipe, penalty=copy.penalty, share=_plain(recipe.share))
        return replace(copy, _training=replace(copy._training, recipe=recipe))

    def _document(self) -> Document:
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
    """Let the explanation, which comes after the model, supply what printing a model shows."""
    Model._printer = printer


def _plain(value: AnyArray) -> Any:
    """A concrete scalar as a Python value with no spurious digits. Anything else stays as it is."""
    if is_traced(value) or np.ndim(value):
        return value
    scalar = np.asarray(value)[()]
    return float(str(scalar)) if scalar.dtype.kind == "f" else scalar.item()


def best_index(
    criteria: dict[str, Float[AnyArray, " L"]], converged: Bool[AnyArray, " L"], rule: str
) -> Int[AnyArray, ""]:
    """The position of the lambda that a criterion chooses among those that converged."""
    xp = namespace(criteria, converged)
    curve = xp.where(converged, criteria[rule.removesuffix("_1se")], np.inf)
    best = xp.argmin(curve, axis=-1, keepdims=True)
    if rule != "cv_1se":
        return best[..., 0]
    limit = xp.take_along_axis(curve + xp.asarray(criteria["cv_se"]), best, axis=-1)
    return xp.argmax(curve <= limit, axis=-1)


def checked_model(model: Model, allow_traced: bool = False) -> Model:
    """A single, sound model in NumPy arrays. Every function that takes a model starts here."""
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
    return checked_model(model, allow_traced)._training


def require_path(model: Model) -> None:
    if model._training.recipe.method != "logit":
        raise ValueError("this model has no lambda path; only those of fk.fit do")
