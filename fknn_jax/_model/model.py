"""A fitted model."""

from dataclasses import dataclass, replace
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Path
from fknn_jax._runtime.arrays import AnyArray, is_traced, static
from fknn_jax._runtime.tables import Document, as_html, as_text

CRITERIA = ("aic", "bic", "cv", "cv_1se")


@dataclass(frozen=True)
class Recipe:
    """How a model was fitted: all that is needed to fit it again on other cases."""

    method: Literal["logit", "simple", "kernel"]
    penalty: Penalty | None = None
    select: str | float | None = None
    lambdas: tuple[float, ...] | None = None
    intercept: bool = False
    ordinal: bool = False
    screen: bool = False
    relax: float = 1.0
    folds: int = 5
    seed: int = 0
    tol: float = 1e-3
    max_iter: int = 200
    automatic: bool = False
    """Whether the library chose the members."""
    guarded: bool = False
    """Whether it chose the penalty, and so prefers named features and tests for a weak signal."""
    max_features: int | None = None
    max_voters: int | None = None
    """None for the exact search."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """All training cases of a model in which only a sample votes."""

    cases: Cases
    voters: Int[AnyArray, " voters"]
    """Their rows."""
    members: tuple[int, ...] = static()
    """Those that met all cases. The others have no weight at any lambda."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Origin:
    """The part of a model that is no promise to users: what it was fitted on, and how."""

    cases: Cases
    """Those that vote."""
    penalty_weights: Float[AnyArray, " p"]
    recipe: Recipe = static()
    out_of_fold: Float[AnyArray, "L n G"] | None = None
    chosen_by: str = static(default="")
    weak_signal: bool = static(default=False)
    population: Population | None = None

    @property
    def all_cases(self) -> Cases:
        return self.population.cases if self.population else self.cases


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `fit` returns. It is an immutable pytree, and it holds the training curves.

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
    _origin: Origin
    ensemble: Ensemble = static()

    @property
    def classes(self) -> np.ndarray:
        """The labels, sorted or in their ordinal order. The last is the reference class."""
        return self._origin.cases.classes.array()

    @property
    def penalty(self) -> Penalty | None:
        """The penalty; None for `fit_simple` and `fit_kernel`."""
        return self._origin.recipe.penalty

    @property
    def lambda_(self) -> float:
        """The chosen lambda."""
        return float(self.path.lambdas[self.index])

    @property
    def coef(self) -> Float[AnyArray, "... p"]:
        """The weights of the scaled members at the chosen lambda: (p,) or (G−1, p)."""
        return self.path.coef[self.index]

    @property
    def at_grid_end(self) -> bool:
        """Whether a criterion chose an end of the path, so that a better lambda may lie beyond."""
        usable = np.flatnonzero(self.path.converged)
        return (
            self._origin.chosen_by in CRITERIA
            and len(usable) > 1
            and int(self.index) in usable[[0, -1]]
        )

    @property
    def weak_signal(self) -> bool:
        """Whether the default fit found no more than chance would. See `WeakSignalWarning`."""
        return self._origin.weak_signal

    @property
    def out_of_fold(self) -> Float[AnyArray, "n G"] | None:
        """After cross-validation, each training case's probabilities from the fit without it."""
        along_path = self._origin.out_of_fold
        return None if along_path is None else along_path[self.index]

    def at(self, choice: float | str) -> "Model":
        """The model at another point of its path, without refitting.

        Args:
            choice: A lambda, for which the nearest one on the path is taken, or one of "aic",
                "bic" and, after cross-validation, "cv" and "cv_1se".
        """
        if self._origin.recipe.method != "logit":
            raise ValueError("this model has no lambda path; only those of fk.fit do")
        if isinstance(choice, str):
            return self._moved(self._best(choice), choice)
        lambdas = np.asarray(self.path.lambdas, np.float64)
        if not lambdas.min() * 0.999 <= choice <= lambdas.max() * 1.001:
            raise ValueError(
                f"lambda {choice:g} is outside the path, {lambdas.min():g} … {lambdas.max():g}; "
                "pass lambdas= to fit"
            )
        index = np.argmin(np.abs(np.log((lambdas + 1e-300) / (float(choice) + 1e-300))))
        if not self.path.converged[index]:
            raise ValueError(
                f"the fit at lambda {lambdas[index]:g} did not converge; raise max_iter"
            )
        return self._moved(index, "value")

    def _moved(self, index: np.intp, chosen_by: str) -> "Model":
        origin = replace(self._origin, chosen_by=chosen_by)
        return replace(self, index=np.asarray(index), _origin=origin)

    def _best(self, rule: str) -> np.intp:
        if rule not in CRITERIA:
            raise ValueError(f"the criterion must be one of {CRITERIA}, not {rule!r}")
        if rule.startswith("cv") and "cv" not in self.criteria:
            raise ValueError(f'{rule!r} needs a model that was fitted with select="cv"')
        curve = np.asarray(self.criteria[rule.removesuffix("_1se")])
        curve = np.where(self.path.converged, curve, np.inf)
        if not np.isfinite(curve).any():
            raise RuntimeError("the solver converged at no lambda; raise max_iter or tol")
        best = np.argmin(curve)
        if rule == "cv_1se":
            return np.argmax(curve <= curve[best] + self.criteria["cv_se"][best])
        return best

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(hasattr(leaf, "shape") for leaf in leaves):
            return f"<Model of {len(self.ensemble)} members>"
        return as_text(self._describe())

    def _repr_html_(self) -> str:
        return as_html(self._describe())

    def _describe(self) -> Document:
        from fknn_jax._model.summary import describe  # Which needs this class.

        return describe(self)


def training_of(model: Model) -> Origin:
    if not isinstance(model, Model):
        raise TypeError(f"the first argument must be a fitted model, not {type(model).__name__}")
    return model._origin


def percentages(model: Model) -> Float[np.ndarray, "H p"]:
    """Each weight's share of all weights, with shared ones split equally among the classes."""
    shape = training_of(model).cases.n_classes - 1, len(model.scale)
    coef = np.broadcast_to(np.asarray(model.coef, np.float64), shape)
    return 100 * coef / (coef.sum() or 1)
