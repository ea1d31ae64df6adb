"""A family of distances, whose parameters are padded and stacked to share one compiled program.

A family is run in chunks: a few of its distances at a time, stacked for `vmap`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from fknn_jax._neighbours.votes import VoteRule
from fknn_jax._runtime.arrays import AnyArray, namespace, pad
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.identity import program_key
from fknn_jax._runtime.sizes import BLOCK, padded_size, round_up
from fknn_jax.semimetrics._base import (
    Constants,
    Embed,
)
from fknn_jax.semimetrics._distances import FEATURES_PER_STEP, Distance
from fknn_jax.semimetrics._joining import Join

CHUNK_SIZE = 8
"""The number of cheap distances that are computed together in one `vmap` call.

A larger value needs fewer calls, but more memory, and wastes more work on padding when a call is
not full.
"""
SPARE_CANDIDATES = 3
"""How many more candidates than the largest k, at least, are kept as a query's possible nearest
neighbours. The spare ones show whether other cases are tied with the k-th nearest.

With fewer, near-ties force more queries to be compared with all cases. With more, the candidates
take longer to select.
"""


class Embedder(NamedTuple):
    """The hashable settings of an embedding, which is the map from curves to feature vectors.

    It is a static argument of the compiled embedding program.
    """

    function: Embed
    length: int | None
    """The number of grid points to which the padded curves are cut before they are embedded, or
    None if the embedding function accepts padded curves.
    """
    loose: bool
    """Whether feature vectors are padded to a few coarse standard lengths, so that other data sets
    can reuse the compiled programs.
    """
    join: Join | None
    """How the feature vectors of several channels are combined, or None for a single channel."""
    fingerprints: tuple[bytes, ...] = ()
    """Hashes of the ensemble's user-defined functions, so that a change in one causes a new
    compilation. It is empty if these feature vectors come from a built-in semi-metric.
    """


class Chunk(NamedTuple):
    """The parameters of a few distances that run in one `vmap` call, stacked on a first axis.

    The distances are of one kind, and use the same covariate with the same preprocessing.
    """

    constants: Constants
    distance: Distance
    view: Int[AnyArray, ""]
    """The preprocessing (such as smoothing or a derivative) that all distances of this chunk apply
    to the curves, as an index into the covariate's list in `Plan.views`.
    """


@dataclass(frozen=True, eq=False)
class Family:
    """Distances of one kind on one covariate (or tuple of channels), which share compiled programs.

    They differ only in their preprocessing and their array parameters. Each array has one row for
    each distance.
    """

    source: int
    """The covariate (or tuple of channels) that these distances compare, as a position among the
    keys of `Plan.views`.
    """
    embedder: Embedder
    rule: VoteRule
    chunk_size: int
    """How many of these distances are computed together in one `vmap` call."""
    ids: Int[np.ndarray, " R"]
    views: Int[np.ndarray, " R"]
    embeddings: Int[np.ndarray, " R"]
    """For each distance, an id of the feature vectors that it compares. Distances with equal ids,
    even of different kinds, share one computation of those vectors.
    """
    constants: Constants
    distance: Distance

    @property
    def is_user_defined(self) -> bool:
        """Whether these distances, or the feature vectors they compare, run a user's own code."""
        return (
            program_key((self.embedder, jax.tree.structure(self.distance)), default_device())
            is None
        )

    def chunks(self, wanted: Int[np.ndarray, " p"]) -> list[Int[np.ndarray, " few"]]:
        """Split the distances whose ids are `wanted` into lists that can each run in one call.

        Each list holds at most `chunk_size` positions in `self.ids`, of distances that all use the
        same preprocessing.
        """
        rows = np.flatnonzero(np.isin(self.ids, wanted))
        by_view = [rows[self.views[rows] == view] for view in sorted(set(self.views[rows]))]
        return [
            same_view[i : i + self.chunk_size]
            for same_view in by_view
            for i in range(0, len(same_view), self.chunk_size)
        ]

    def chunk(self, rows: Int[np.ndarray, " few"]) -> Chunk:
        """Stack the parameters of the distances in `rows`, padded by repeating the last."""
        rows = pad(rows, self.chunk_size)
        constants, distance = jax.tree.map(lambda a: a[rows], (self.constants, self.distance))
        return Chunk(constants, distance, self.views[rows[0]])


class Row(NamedTuple):
    """One distinct distance with its parameters, before it is stacked with others of its kind."""

    id: int
    view: int
    embedding: int
    constants: Constants
    distance: Distance


def size_class(array: np.ndarray) -> tuple[int, ...]:
    """Return the shape of a vector or matrix with each length rounded up to 64, 256, 1024, …

    Semi-metrics whose parameter arrays have equal rounded shapes are padded and stacked, and so
    share a compiled program. An array with more than two axes keeps its exact shape.
    """
    if array.ndim > 2:
        return array.shape
    return tuple(padded_size(size, BLOCK, 4) for size in array.shape)


def vote_rule(ks: np.ndarray, distance: Distance, kernel: bool, dtype: np.dtype) -> VoteRule:
    """Return the settings for counting neighbours' votes, for the increasing values `ks` of k.

    With `kernel`, neighbours are weighted by their distance. The number of ks and the number of
    candidate neighbours kept per query are rounded up, so that ensembles share compiled programs.
    """
    slots, needed = padded_size(len(ks), 4), int(ks[-1]) + SPARE_CANDIDATES
    shortlist_size = 16 if needed <= 16 else padded_size(needed, 24)
    return VoteRule(
        pad(ks.astype(np.int32), slots),
        np.array(distance.ties(dtype), dtype),
        shortlist_size,
        kernel,
    )


def family_of(source: int, embedder: Embedder, rule: VoteRule, rows: list[Row]) -> Family:
    """Stack the parameters of distances of one kind, and choose how many run in one call."""
    ids, views, embeddings, constants, distances = zip(*rows, strict=True)
    dtype, any_length = rule.tolerances.dtype, embedder.length is None
    stacked = jax.tree.map(lambda *each: _stack(each, dtype, FEATURES_PER_STEP), *constants)
    distance = jax.tree.map(lambda *each: _stack(each, dtype, 1), *distances)
    small_constants = all(a.ndim <= 3 and a.shape[1:2] <= (BLOCK,) for a in stacked.values())
    costly = distance.costly or (embedder.join and embedder.join.costly)
    together = (
        embedder.loose
        and small_constants
        and not costly
        and (any_length or len(rows) >= CHUNK_SIZE)
    )
    return Family(
        source,
        embedder,
        rule,
        CHUNK_SIZE if together else 1,
        np.array(ids),
        np.array(views, np.int32),
        np.array(embeddings),
        stacked,
        distance,
    )


def _stack(values: tuple[Any, ...], dtype: np.dtype, step: int) -> AnyArray:
    """Stack arrays of unequal shapes, after padding them with zeros to the largest.

    Vectors longer than `step` are padded further to a multiple of it. Floats become `dtype`, and
    all other values int32.
    """
    arrays = [namespace(value).asarray(value) for value in values]
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    if len(shape) == 1 and shape[0] > step:
        shape = [round_up(shape[0], step)]
    floats = any(array.dtype.kind == "f" for array in arrays)
    padded = []
    for array in arrays:
        for axis, size in enumerate(shape):
            array = pad(array, size, 0, axis)
        padded.append(array.astype(dtype if floats else np.int32))
    return namespace(padded).stack(padded)
