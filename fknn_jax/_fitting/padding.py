"""Padding the solver's input to standard sizes, so that data sets share a compiled solver."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._logit.blocks import PADDED_MEMBERS, blocks_of, fits_in_blocks
from fknn_jax._logit.likelihood import contrasts
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path
from fknn_jax._runtime.arrays import AnyArray, pad, untouched_zeros
from fknn_jax._runtime.sizes import MAX_TILED_CASES, padded_size, tight_padded_size
from fknn_jax._runtime.split import Split, on_flat_mesh


@dataclass(frozen=True)
class Padded:
    """The input of the logit's solver, padded to a standard size so that compiled code is reused.

    The added columns have an infinite penalty factor and the added cases have weight 0, so neither
    changes the fit.
    """

    data: Observations
    factors: Float[AnyArray, " padded"]
    kept: Bool[np.ndarray, " columns"] | None
    """Whether each column of the logit's design matrix is passed to the solver. Those with an
    infinite penalty factor are not.

    It is None under a trace, where nothing is dropped or padded.
    """
    n_log_odds: int
    """The number of log odds before padding, which is one less than the number of classes."""

    def restore(self, path: Path) -> Path:
        """Undo the padding of a fitted path, and give the dropped columns a weight of 0."""
        if self.kept is None:
            return path
        coef = np.zeros((*path.coef.shape[:-1], len(self.kept)), path.coef.dtype)
        coef[..., self.kept] = path.coef[..., : self.kept.sum()]
        real = slice(self.n_log_odds)
        return replace(
            path, coef=coef, intercept=path.intercept[:, real], term_coef=path.term_coef[:, real]
        )


def padded(
    data: Observations,
    factors: Float[np.ndarray, " columns"],
    penalty: Penalty,
    split: Split,
    keep_width: bool = False,
) -> Padded:
    """Drop the logit's predictors that have an infinite penalty factor, and pad the data to a
    standard size, so that different data sets share a compiled solver.

    The data must not be traced. With `keep_width`, padding takes the place of the dropped
    predictors, so that the size is known before the votes are.
    """
    (n_columns, n_classes, n), kept = data.votes.shape, np.isfinite(factors)
    p = tight_padded_size(n_columns)
    if not keep_width:
        p = min(p, padded_size(int(kept.sum()), PADDED_MEMBERS[0], 4))
    if (
        split.mesh is None
        and not penalty.per_class
        and data.response is None
        and fits_in_blocks(kept.sum(), n_classes - 1, n)
    ):
        votes: Any = blocks_of(contrasts(data.votes[kept], data.ordinal), n_columns)
        p, n = votes.values.shape[1], MAX_TILED_CASES
    else:
        size = n if split.mesh else tight_padded_size(n)
        if data.response is not None:  # Small regressions share a solver by their size alone.
            size = max(size, MAX_TILED_CASES)
        votes = untouched_zeros((p, n_classes, size), data.votes.dtype)
        for place, column in enumerate(np.flatnonzero(kept)):
            votes[place, :, :n] = data.votes[column]
        n = size
    if split.mesh:
        flat = on_flat_mesh(split.placed(votes))  # None on a single device.
        data = data.sharded(flat) if flat is not None else replace(data, votes=votes)
    else:
        names = "codes", "weights", "terms", "offset", "response"
        by_case = {name: getattr(data, name) for name in names}
        data = replace(data, votes=votes, **jax.tree.map(lambda a: pad(a, n, 0, axis=0), by_case))
    return Padded(data, pad(factors[kept], p, np.inf), kept, n_classes - 1)
