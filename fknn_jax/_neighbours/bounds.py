"""Euclidean neighbours among many cases: one matrix product, then exact distances for a few.

The product gives squared distances with a rounding error of the size of the squared norms. Less an
allowance for that error, they serve as lower bounds. The allowance is a generous multiple of the
typical error, not the worst case.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from fknn_jax._neighbours.shortlist import shortlist
from fknn_jax._neighbours.votes import QueryBlock, Votes
from fknn_jax._runtime.arrays import matmul, summed, take
from fknn_jax.semimetrics._distances import Embedded, Voters, euclidean


class DistanceBounds(NamedTuple):
    train: Embedded
    rows: Float[Array, "n F"]
    """The features again, in the layout in which a case is cheap to fetch."""
    mean: Float[Array, "F 1"]
    factor: Float[Array, "n F+2"]


def bounds_of(train: Embedded, voters: Voters) -> DistanceBounds:
    mean = voters.mean(train.values)
    centred, squares = _centred_with_squares(train.values, mean)
    squares = jnp.where(voters.present[None], squares, 1e37)
    factor = jnp.concatenate([-2 * centred, squares, jnp.ones_like(squares)]).T
    return DistanceBounds(train, train.values.T, mean, factor)


def votes_from_bounds(screen: DistanceBounds, query: Embedded, block: QueryBlock) -> Votes:
    voters = block.voters
    centred, squares = _centred_with_squares(query.values, screen.mean)
    bounds = matmul(screen.factor, jnp.concatenate([centred, jnp.ones_like(squares), squares]))
    if voters.grouped:  # A single case may as well take a place on the shortlist.
        bounds = jnp.where(voters.excluded(block.cases), jnp.inf, bounds)
    best = shortlist(bounds, block.rule.depth)

    exact = summed((take(screen.rows, best.rows) - query.values.T[None]) ** 2)
    own = take(voters.groups, best.rows) == voters.groups_of(block.cases)[None]
    # With the root last, XLA computes these once rather than in each loop that reads them.
    distances = jnp.sqrt(jnp.where(own | ~take(voters.present, best.rows), jnp.inf, exact))
    width = jnp.maximum(screen.train.width, query.width)
    return block.on_shortlist(
        best._replace(floor=jnp.sqrt(best.floor)),
        distances,
        lambda few: euclidean(query.values[:, few], screen.train.values, width).T,
    )


def _centred_with_squares(
    features: Float[Array, "F n"], mean: Float[Array, "F 1"]
) -> tuple[Float[Array, "F n"], Float[Array, "1 n"]]:
    centred = features - mean
    allowance = (4 + len(features) ** 0.5) * float(jnp.finfo(features.dtype).eps)
    return centred, (1 - allowance) * jnp.sum(centred * centred, axis=0, keepdims=True)
