"""The checked training data, as a model keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, Name
from fknn_jax._inputs.binding import read_like
from fknn_jax._inputs.covariates import Inputs
from fknn_jax._inputs.labels import Classes, read_classes, read_groups, read_weights
from fknn_jax._neighbours.training import Covariates, Training, prepare
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, static, working_dtype


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cases:
    x: Covariates
    codes: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    groups: Int[AnyArray, " n"] | None
    classes: Classes = static()
    levels: tuple[tuple[Name, tuple[str, ...]], ...] = static()
    headers: tuple[tuple[Name, tuple[str, ...]], ...] = static()
    unpenalised: tuple[Name, ...] = static()
    dtype: str = static()
    """What the model computes in. The curves themselves are kept as they were given."""

    @property
    def n_classes(self) -> int:
        return len(self.classes.values)

    @property
    def voting_codes(self) -> Int[AnyArray, " n"]:
        """The codes, with -1 for cases of weight 0, which do not vote."""
        return namespace(self.weights, self.codes).where(self.weights > 0, self.codes, -1)

    def training(self, ensemble: Ensemble, grouped: bool = True) -> Training:
        groups = np.asarray(self.groups) if grouped and self.groups is not None else None
        x = {name: a if is_traced(a) else np.asarray(a) for name, a in self.x.items()}
        return prepare(ensemble, x, self.voting_codes, self.n_classes, np.dtype(self.dtype), groups)

    def read_new(self, ensemble: Ensemble, x: Any, grid: Any) -> Covariates:
        """Check new cases against the training covariates."""
        new = read_like(
            ensemble, x, grid, dict(self.levels), dict(self.headers), self.unpenalised
        ).values
        for name, levels in self.levels:
            if name in self.unpenalised and (new[name] < 0).any():
                raise ValueError(
                    f"case {new[name].argmin()} has a category of {name!r} that the model has no "
                    f"coefficient for; it knows {list(levels)}"
                )
        return new

    def terms(self, x: Covariates) -> Float[AnyArray, "n q"]:
        """The unpenalised columns: numbers as they are, and all but the first of each category."""
        xp, levels = namespace(x), dict(self.levels)
        columns = [np.zeros((len(next(iter(x.values()))), 0))]
        for name in self.unpenalised:
            columns.append(
                x[name] == np.arange(1, len(levels[name]))[None] if name in levels else x[name]
            )
        return xp.concatenate(columns, axis=1)


def read_cases(
    inputs: Inputs,
    y: Any,
    groups: Any = None,
    weights: Any = None,
    unpenalised: Sequence[str] = (),
    ordinal: Any = False,
) -> Cases:
    if is_traced(inputs.values, y):
        raise TypeError(
            "fitting a model checks values, so it cannot be traced; use posteriors and fit_path"
        )
    classes, codes = read_classes(y, inputs.n, ordinal)
    weights = read_weights(weights, inputs.n, "weights")
    if len(np.unique(codes[weights > 0])) < 2:
        raise ValueError("the cases with nonzero weights are all of a single class")
    names = (unpenalised,) if isinstance(unpenalised, str) else tuple(map(str, unpenalised))
    for name in names:
        if not inputs.named or name not in inputs.values or inputs.values[name].shape[1] != 1:
            raise ValueError(
                f"unpenalised names {name!r}, so x must be a dict with one value per case there"
            )
    x = inputs.values
    numeric = [values for name, values in x.items() if name not in inputs.levels] or [weights]
    return Cases(
        x,
        codes.astype(np.int32),
        weights,
        read_groups(groups, inputs.n),
        Classes.of(classes),
        tuple(inputs.levels.items()),
        tuple(inputs.headers.items()),
        names,
        working_dtype(*numeric).name,
    )
