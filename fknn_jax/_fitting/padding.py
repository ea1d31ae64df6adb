"""Columns in a standard size, so that different data share the solver's program."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._logit.blocks import MEMBERS, blocks_of, fits_in_blocks
from fknn_jax._logit.likelihood import contrasts
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path
from fknn_jax._runtime.arrays import AnyArray, pad, untouched_zeros
from fknn_jax._runtime.sizes import TILED, capacity, padded_size
from fknn_jax._runtime.split import Split, on_flat_mesh


@dataclass(frozen=True)
class Padded:
    """The solver's input. Excluded columns follow the kept ones, and weights of 0 the cases."""

    data: Observations
    factors: Float[AnyArray, " padded"]
    kept: Bool[np.ndarray, " columns"] | None
    """None under a trace, where nothing is dropped or padded."""
    n_stages: int

    def restore(self, path: Path) -> Path:
        """The path over the original columns."""
        if self.kept is None:
            return path
        coef = np.zeros((*path.coef.shape[:-1], len(self.kept)), path.coef.dtype)
        coef[..., self.kept] = path.coef[..., : self.kept.sum()]
        real = slice(self.n_stages)
        return replace(
            path, coef=coef, intercept=path.intercept[:, real], term_coef=path.term_coef[:, real]
        )


def padded(
    data: Observations, factors: Float[np.ndarray, " columns"], penalty: Penalty, split: Split
) -> Padded:
    """Drop the excluded columns of concrete data, and pad the rest to a standard size."""
    (most, n_classes, n), kept = data.votes.shape, np.isfinite(factors)
    p = min(capacity(most), padded_size(int(kept.sum()), MEMBERS[0], 4))
    if (
        split.mesh is None
        and not penalty.per_class
        and fits_in_blocks(kept.sum(), n_classes - 1, n)
    ):
        votes: Any = blocks_of(contrasts(data.votes[kept], data.ordinal), most)
        p, n = votes.values.shape[1], TILED
    else:
        size = n if split.mesh else capacity(n)
        votes = untouched_zeros((p, n_classes, size), data.votes.dtype)
        for place, column in enumerate(np.flatnonzero(kept)):
            votes[place, :, :n] = data.votes[column]
        n = size
    if split.mesh:
        flat = on_flat_mesh(split.placed(votes))  # None on a single device.
        data = data.in_shares(flat) if flat is not None else replace(data, votes=votes)
    else:
        rest = data.codes, data.weights, data.terms, data.offset
        codes, weights, terms, offset = jax.tree.map(lambda a: pad(a, n, 0, axis=0), rest)
        data = replace(data, votes=votes, codes=codes, weights=weights, terms=terms, offset=offset)
    return Padded(data, pad(factors[kept], p, np.inf), kept, n_classes - 1)
