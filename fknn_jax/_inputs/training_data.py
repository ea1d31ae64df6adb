"""Checking the training data that a user passes to a fit, and turning them into `Cases`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fknn_jax._curves.units import outlying_curves
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.containers import check_same_order
from fknn_jax._inputs.covariates import Covariates, n_cases, read_covariates
from fknn_jax._inputs.labels import (
    Classes,
    read_class_weights,
    read_classes,
    read_groups,
)
from fknn_jax._inputs.response import HALVES, Response, read_quantities
from fknn_jax._runtime.arrays import (
    is_traced,
    namespace,
    working_dtype,
)
from fknn_jax._runtime.checks import read_weights, warn
from fknn_jax._runtime.segments import segment_sum
from fknn_jax._runtime.sizes import QUERIES_IN_MEMORY


def read_cases(
    x: Any,
    y: Any,
    grid: Any = None,
    groups: Any = None,
    weights: Any = None,
    unpenalised: Sequence[str] = (),
    ordinal: Any = False,
    class_weight: Any = None,
    offset: str | None = None,
    n_classes: int | None = None,
    numeric_response: bool = False,
) -> Cases:
    """Check the training data, and return them as `Cases`. The arguments are those of `fit`.

    Shapes and types are always checked. Values are checked unless they are traced.
    """
    first = next(iter(x.values()), None) if isinstance(x, Mapping) else x
    check_same_order({"x": first, "y": y, "groups": groups, "weights": weights})
    x = read_covariates(x, grid, offset_name=offset)
    n = n_cases(x)
    weights = read_weights(weights, n, "weights")
    present, response = weights > 0, None
    if numeric_response:
        response = Response.of(read_quantities(y, n), present)
        if not is_traced(response) and not response.range:
            raise ValueError(
                f"y is {response.lowest:g} in every case, so there is nothing to predict"
            )
        classes, codes = HALVES.array(), response.halves(present)
    else:
        classes, codes = read_classes(y, n, ordinal, n_classes)
    if class_weight is not None:
        totals = segment_sum(weights, codes, len(classes))
        factors = read_class_weights(class_weight, classes, totals)
        by_case = namespace(factors, codes).asarray(factors)[codes]
        weights = weights * by_case
        if isinstance(class_weight, Mapping) and not factors.all():
            present = present & (by_case > 0)
    if not is_traced(codes, present) and len(np.unique(codes[present])) < 2:
        raise ValueError("the cases with nonzero weights are all of a single class")
    names = (unpenalised,) if isinstance(unpenalised, str) else tuple(map(str, unpenalised))
    for name in names:
        if name not in x or x[name].length != 1:
            raise ValueError(
                f"unpenalised names {name!r}, so x must be a dict with one value per case there"
            )
    if offset is not None and not (
        isinstance(offset, str)
        and offset in x
        and not x[offset].levels
        and x[offset].length in (1, len(classes) - 1)
    ):
        raise ValueError(
            f"offset must be a key of x whose shape is ({n},) or ({n}, {len(classes) - 1})"
        )
    numeric = [covariate.values for covariate in x.values() if not covariate.levels]
    dtype = working_dtype(*numeric) if numeric else working_dtype(weights)
    _warn_of_huge_values(x)
    groups, codes = read_groups(groups, n), codes.astype(np.int32)
    return Cases(
        x=x,
        codes=codes,
        weights=weights,
        present=present,
        groups=groups,
        classes=Classes.of(classes),
        dtype=dtype.name,
        unpenalised=names,
        offset=offset,
        balanced=isinstance(class_weight, str),
        response=response,
    )


def _warn_of_huge_values(x: Covariates) -> None:
    """Warn if a curve has a value millions of times larger than those of the other curves, which is
    probably a code for a missing value.
    """
    for name, covariate in x.items():
        if is_traced(covariate):
            continue
        for rows in np.array_split(
            np.arange(len(covariate.values)), len(covariate.values) // QUERIES_IN_MEMORY or 1
        ):
            values = covariate.values[rows[0] : rows[-1] + 1]
            varying = (values != values[:1]).any(axis=0)
            outliers = outlying_curves(values, varying, np.dtype(np.float32))
            if outliers.any():
                case, curve = rows[outliers.argmax()], values[outliers.argmax()]
                point = np.abs(curve * varying).argmax()
                warn(
                    f"case {case} has the value {curve[point]:g} at point {point} "
                    f"of {covariate_label(name) if len(x) > 1 else 'x'}, far beyond the other "
                    "cases. If it is a code for a missing value, make it NaN and use fk.resample; "
                    "otherwise it will distort the members that use regressions."
                )
                break
