"""Columns in a standard size, so that different data share the solver's program."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._logit.likelihood import contrasts
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.slabs import MEMBERS, fits_in_slabs, slabs_of
from fknn_jax._runtime.arrays import pad
from fknn_jax._runtime.sizes import TILED, capacity, ladder


@dataclass(frozen=True)
class Padded:
    """The `kept` columns, and then excluded ones; the cases, and then some of weight 0."""

    data: Observations
    factors: Float[np.ndarray, " padded"]
    kept: Bool[np.ndarray, " columns"]
    n_stages: int

    def restore(self, path: Path) -> Path:
        coef = np.zeros((*path.coef.shape[:-1], len(self.kept)), path.coef.dtype)
        coef[..., self.kept] = path.coef[..., : self.kept.sum()]
        real = slice(self.n_stages)
        return replace(
            path, coef=coef, intercept=path.intercept[:, real], term_coef=path.term_coef[:, real]
        )


def padded(
    data: Observations, factors: Float[np.ndarray, " columns"], penalty: Penalty, stackable: bool
) -> Padded:
    """If `stackable`, all resamples get the same shape. Otherwise excluded columns are dropped."""
    (most, n_classes, n), kept = data.votes.shape, np.isfinite(factors) | stackable
    votes = data.votes if kept.all() else data.votes[kept]
    if not (stackable or penalty.per_class) and fits_in_slabs(len(votes), n_classes - 1, n):
        votes = slabs_of(contrasts(votes, data.ordinal), most)
        p, n = votes.values.shape[1], TILED
    else:
        p, n = min(capacity(most), ladder(len(votes), MEMBERS[0], 4)), capacity(n)
        votes = pad(pad(votes, n, 0), p, 0, axis=0)
    codes, weights, terms = (pad(a, n, 0, axis=0) for a in (data.codes, data.weights, data.terms))
    offset = None if data.offset is None else pad(data.offset, n, 0, axis=0)
    data = replace(data, votes=votes, codes=codes, weights=weights, terms=terms, offset=offset)
    return Padded(data, pad(factors[kept], p, np.inf), kept, n_classes - 1)
