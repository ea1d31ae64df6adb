"""Checking the options that `fit` and `regress` share, and filling in their defaults."""

from numbers import Real
from typing import Any

import jax

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.proposal.candidates import MANY_CASES
from fknn_jax._fitting.subsampling import MAX_VOTERS
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.interface import WORKING_SET, check_penalty, read_lambdas, read_settings
from fknn_jax._logit.penalties import Penalty
from fknn_jax._model.recipe import CRITERIA, DEFAULTS, Recipe
from fknn_jax._runtime.arrays import is_traced
from fknn_jax._runtime.checks import read_count
from fknn_jax._runtime.keys import read_key


def read_recipe(
    cases: Cases,
    ensemble: Ensemble | None,
    *,
    penalty: Penalty | None,
    select: Any,
    lambdas: Any,
    key: Any,
    screen: bool | None,
    test: bool | None,
    folds: int,
    tol: float,
    max_iter: int,
    max_features: int | None,
    max_voters: int | None,
) -> Recipe:
    """Return the settings of a fit with intercepts. The arguments are those of `fit`."""
    read_settings(tol, max_iter, WORKING_SET)
    method: Any = "logit" if cases.response is None else "least_squares"
    default_penalty, default_share = DEFAULTS[method]
    return Recipe(
        method=method,
        penalty=default_penalty if penalty is None else _read_penalty(penalty, cases),
        **_read_select(select, lambdas, default_share),
        key=read_key(key),
        intercept=True,
        screen=given_or(screen, penalty is None),
        test=given_or(test, penalty is None),
        folds=read_count(folds, "folds", 2),
        tol=float(tol),
        max_iter=int(max_iter),
        automatic=ensemble is None,
        max_features=None if max_features is None else read_count(max_features, "max_features"),
        max_voters=_read_max_voters(max_voters, len(cases), ensemble is None),
    )


def given_or(flag: bool | None, default: bool) -> bool:
    return default if flag is None else bool(flag)


def _read_penalty(penalty: Any, cases: Cases) -> Penalty:
    """Return the checked penalty, with its parameters as floats."""
    check_penalty(penalty)
    if penalty.per_class and cases.response is not None:
        raise ValueError(f"{penalty} has weights by class, but a quantity has none; use fk.Lasso")
    return jax.tree.map(lambda value: value * 1.0 if is_traced(value) else float(value), penalty)


def _read_max_voters(given: Any, n: int, automatic: bool) -> int | None:
    """Return the size limit of the subsample of training cases that serve as neighbours, or None if
    the fit does not subsample. `given` is the user's `max_voters`, and `n` the number of cases.

    A fit with the default (`automatic`) ensemble subsamples beyond `MANY_CASES` cases even within
    that limit, since it then narrows down its members on small samples first.
    """
    default = MAX_VOTERS if automatic else n
    limit = default if given is None else read_count(given, "max_voters", 2)
    subsamples = n > limit or (automatic and n > MANY_CASES)
    return limit if subsamples else None


def _read_select(select: Any, lambdas: Any, default_share: float) -> dict[str, Any]:
    """Check the options of `fit` that say how the penalty strength lambda is chosen, and return
    them as keyword arguments for `Recipe`, the record of a fit's settings.
    """
    if lambdas is not None:
        lambdas = read_lambdas(lambdas) * 1.0
    if select is None:
        select = default_share if lambdas is None else "aic"
    if isinstance(select, str) and select in CRITERIA:
        return {"select": select, "lambdas": lambdas, "share": default_share}
    is_number = isinstance(select, Real) or (isinstance(select, jax.Array) and not select.ndim)
    if not is_number or not (is_traced(select) or 0 < float(select) <= 1):
        raise ValueError(
            f"select must be one of {CRITERIA} or a fraction of lambda max in (0, 1], "
            f"not {select!r}"
        )
    if lambdas is not None:
        raise ValueError(
            "a number as select is a fraction of lambda max, so it cannot be combined with "
            "lambdas; leave out one of them"
        )
    return {"share": select * 1.0 if is_traced(select) else float(select)}
