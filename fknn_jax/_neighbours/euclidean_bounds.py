"""Fast Euclidean neighbour search: one matrix product, then exact distances to a few candidates.

The expansion |x − q|² = |x|² − 2 x·q + |q|² gives all squared distances by a matrix product, but
with a rounding error in proportion to the squared norms. After an allowance for that error is
subtracted, the results serve as lower bounds by which candidates are chosen. The allowance is a
generous multiple of the typical error, not the worst case.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from fknn_jax._neighbours.shortlist import shortlist
from fknn_jax._neighbours.votes import QueryBlock, Votes
from fknn_jax._runtime.arrays import matmul, summed, take
from fknn_jax.semimetrics._distances import Embedded, Voters, euclidean


class DistanceBounds(NamedTuple):
    """The training cases' feature vectors, prepared for computing lower bounds on Euclidean
    distances by one matrix product.
    """

    train: Embedded
    rows: Float[Array, "n F"]
    """The training feature vectors with one case in each row, so that a case is cheap to fetch."""
    mean: Float[Array, "F 1"]
    """The mean training feature vector, which is subtracted to keep the rounding error small."""
    factor: Float[Array, "n F+2"]
    """The row `[-2 x, |x|², 1]` for each centred training vector x. Its product with `[q, 1, |q|²]`
    is the squared distance to a centred query q, less an allowance for rounding.
    """


def bounds_of(train: Embedded, voters: Voters) -> DistanceBounds:
    """Prepare the training feature vectors so that one matrix product with the queries gives lower
    bounds on all their squared Euclidean distances.

    Cases that do not vote get a huge squared norm, so that they rank last.
    """
    mean = voters.mean(train.values)
    centred, squares = _centred_with_squares(train.values, mean)
    squares = jnp.where(voters.present[None], squares, 1e37)
    factor = jnp.concatenate([-2 * centred, squares, jnp.ones_like(squares)]).T
    return DistanceBounds(train, train.values.T, mean, factor)


def votes_from_bounds(prepared: DistanceBounds, query: Embedded, block: QueryBlock) -> Votes:
    """Return the k-nearest-neighbour votes on a block of queries under the Euclidean distance.

    Lower bounds select a shortlist of candidates, and exact distances are computed only for these.
    A query whose shortlist may have missed a neighbour is compared with all training cases.
    """
    voters = block.voters
    centred, squares = _centred_with_squares(query.values, prepared.mean)
    bounds = matmul(prepared.factor, jnp.concatenate([centred, jnp.ones_like(squares), squares]))
    # Without groups only the query itself is excluded, and the shortlist has a spare place for it.
    if voters.grouped:
        bounds = jnp.where(voters.excluded(block.cases), jnp.inf, bounds)
    best = shortlist(bounds, block.rule.shortlist_size)

    exact = summed((take(prepared.rows, best.rows) - query.values.T[None]) ** 2)
    same_group = take(voters.groups, best.rows) == voters.groups_of(block.cases)[None]
    # With the square root last, XLA computes the distances once, not in each loop that reads them.
    distances = jnp.sqrt(jnp.where(same_group | ~take(voters.present, best.rows), jnp.inf, exact))
    width = jnp.maximum(prepared.train.width, query.width)
    return block.on_shortlist(
        best._replace(lower_bound=jnp.sqrt(best.lower_bound)),
        distances,
        lambda few: euclidean(query.values[:, few], prepared.train.values, width).T,
    )


def _centred_with_squares(
    features: Float[Array, "F n"], mean: Float[Array, "F 1"]
) -> tuple[Float[Array, "F n"], Float[Array, "1 n"]]:
    """Return the centred feature vectors (columns), and their squared norms.

    The norms are reduced by an allowance for rounding, so that the squared distances computed from
    them are lower bounds.
    """
    centred = features - mean
    allowance = (4 + len(features) ** 0.5) * float(jnp.finfo(features.dtype).eps)
    return centred, (1 - allowance) * jnp.sum(centred * centred, axis=0, keepdims=True)
