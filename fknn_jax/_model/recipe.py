"""The `Recipe` record, which holds all the settings of a fit."""

from dataclasses import dataclass, field
from typing import Literal

import jax
from jaxtyping import Float

from fknn_jax._logit.interface import MAX_ITER, TOL
from fknn_jax._logit.penalties import Lasso, Penalty
from fknn_jax._runtime.arrays import AnyArray, static
from fknn_jax._runtime.keys import Key, read_key, seed_of_words

CRITERIA = ("aic", "bic", "cv", "cv_1se")
"""The names of the criteria by which lambda can be chosen."""
DEFAULT_PENALTY = Lasso(10.0)
"""The penalty used when `fit` is given none: a lasso with a ridge term of strength 10.

The ridge spreads weight over members that predict equally well. A smaller one gives sparser but
less stable models, and a larger one keeps more members and shrinks their weights more.
"""
DEFAULT_SHARE = 0.03
"""The default lasso strength lambda, as a fraction of the smallest one that makes all weights 0.

It is fixed because a few dozen cases are too few to choose lambda reliably. A larger fraction keeps
fewer members and may underfit, and a smaller one may overfit.
"""
DEFAULTS = {"logit": (DEFAULT_PENALTY, DEFAULT_SHARE), "least_squares": (Lasso(100.0), 0.01)}
"""The default penalty and fraction of lambda max for each method.

In `regress`, the ridge times the fraction is 1, so the ridge on a weight is as large as the sum of
squares of its member's estimates. Members that are equally good then get about equal weights.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Recipe:
    """All the settings needed to repeat a fit on other cases. Most are arguments of `fit`.

    Every default has been filled in, so no field changes the meaning of another. The fields that
    are not static may be traced.
    """

    method: Literal["logit", "least_squares", "simple", "kernel"] = static()
    """How the members' votes are combined: "logit" for the penalised logistic regression of `fit`,
    "least_squares" for `regress`, and "simple" or "kernel" for the averages of `fit_simple` and
    `fit_kernel`.
    """
    penalty: Penalty | None = None
    select: str = static(default="share")
    """How the penalty strength lambda is chosen: by "aic", "bic", "cv" or "cv_1se", or by "share"
    as a fixed fraction of the smallest lambda that makes all weights 0.
    """
    share: Float[AnyArray, ""] = DEFAULT_SHARE
    """The penalty strength lambda as a fraction of the smallest one that makes all weights 0. It is
    used when `select` is "share".
    """
    lambdas: Float[AnyArray, " L"] | None = None
    key: Key = field(default_factory=lambda: read_key(0))
    intercept: bool = static(default=False)
    ordinal: bool = static(default=False)
    screen: bool = static(default=False)
    test: bool = static(default=False)
    short_test: bool = static(default=False)
    """Whether the test of whether the curves predict the labels better than chance draws at most 19
    permutations of the labels, even if its result is borderline.

    It is set where very many fits are made and their single verdicts hardly matter: for the
    permuted labels of `validate`, and for the subsamples of `selection_frequency`.
    """
    prefer_local: bool = static(default=False)
    relax: float = static(default=1.0)
    folds: int = static(default=5)
    tol: float = static(default=TOL)
    max_iter: int = static(default=MAX_ITER)
    automatic: bool = static(default=False)
    """Whether the ensemble's members were chosen by the library rather than given by the user."""
    max_features: int | None = static(default=None)
    max_voters: int | None = static(default=None)
    """The largest number of training cases that are sampled to serve as neighbours, or None for the
    exact search among all cases.
    """

    @property
    def seed(self) -> int:
        """The random key of the fit as one integer, for use as a NumPy seed."""
        return seed_of_words(self.key)

    @property
    def has_path(self) -> bool:
        """Whether the weights are fitted with a penalty, along a path of lambdas."""
        return self.method in DEFAULTS

    @property
    def cross_validates(self) -> bool:
        return self.select.startswith("cv")
