"""The settings of a fit."""

from dataclasses import dataclass, field
from typing import Literal

import jax
from jaxtyping import Float

from fknn_jax._logit.interface import MAX_ITER, TOL
from fknn_jax._logit.penalties import Lasso, Penalty
from fknn_jax._runtime.arrays import AnyArray, static
from fknn_jax._runtime.keys import Key, read_key, seed_of_words

CRITERIA = ("aic", "bic", "cv", "cv_1se")
DEFAULT_PENALTY = Lasso(10.0)
DEFAULT_SHARE = 0.03


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Recipe:
    """All that is needed to repeat a fit on other cases. Most fields are arguments of `fit`.

    Every default has been filled in, so no field changes the meaning of another. The fields that
    are not static may be traced.
    """

    method: Literal["logit", "simple", "kernel"] = static()
    penalty: Penalty | None = None
    select: str = static(default="share")
    """One of `CRITERIA`, or "share" for a fixed share of lambda max."""
    share: Float[AnyArray, ""] = DEFAULT_SHARE
    lambdas: Float[AnyArray, " L"] | None = None
    key: Key = field(default_factory=lambda: read_key(0))
    intercept: bool = static(default=False)
    ordinal: bool = static(default=False)
    screen: bool = static(default=False)
    test: bool = static(default=False)
    prefer_local: bool = static(default=False)
    relax: float = static(default=1.0)
    folds: int = static(default=5)
    tol: float = static(default=TOL)
    max_iter: int = static(default=MAX_ITER)
    automatic: bool = static(default=False)
    """Whether the library proposed the members."""
    max_features: int | None = static(default=None)
    max_voters: int | None = static(default=None)
    """None for the exact search, in which all cases vote."""

    @property
    def seed(self) -> int:
        return seed_of_words(self.key)

    @property
    def cross_validates(self) -> bool:
        return self.select.startswith("cv")
