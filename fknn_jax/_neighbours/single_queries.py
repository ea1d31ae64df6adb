"""The votes on a single new case, in one compiled call for each family of distances.

A single case needs so little arithmetic that the time goes to making calls. So the steps that the
search otherwise calls one by one run in a loop inside one program.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours import tiled_search, untiled_search
from fknn_jax._neighbours.batch import AnyCurves, Batch, Queries, view_at
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.family import CHUNK_SIZE, Chunk, Embedder, Family
from fknn_jax._neighbours.index import Reference
from fknn_jax._neighbours.jobs import Job
from fknn_jax._neighbours.votes import VoteRule
from fknn_jax._runtime.arrays import AnyArray, on_device, pad, take, to_numpy, with_rows
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, compiled
from fknn_jax._runtime.sizes import padded_size
from fknn_jax._runtime.threads import run_all
from fknn_jax.semimetrics._distances import Voters

MIN_REQUESTS = 3
"""The number of the request for a single case from which a model uses the programs of this module.

They take a few seconds to compile, which a script that predicts only once should not wait for.
Until then, the case is padded to a block of cases.
"""


class Stack(NamedTuple):
    """The chunks of one family that a model uses, with what each learned from the training cases.

    All arrays have a first axis over the chunks, which is padded to a power of two.
    """

    chunks: Chunk
    """The parameters of the distances. Each view is an index into `views`."""
    references: Reference
    sizes: Int[AnyArray, " chunks"]
    """The number of real distances in each chunk, which is 0 for padding."""
    rule: VoteRule
    views: tuple[int, ...]
    """The preprocessings that the chunks use, as indices into the list in `Plan.views`."""


class Stacked(NamedTuple):
    """All that a model needs to vote on a single case."""

    families: list[Family]
    stacks: list[Stack]
    rows: Int[np.ndarray, " p"]
    """For each member, the row of its distance among the votes of all chunks of all stacks."""


def stacked(learned: Iterable[tuple[Job, Reference]], ids: Int[np.ndarray, " p"]) -> Stacked:
    """Stack the jobs of a search by family. `ids` gives the distance of each member."""
    by_family = defaultdict(list)
    for job, reference in learned:
        by_family[job.family].append((job, reference))
    stacks, rows, first = [], np.zeros(ids.max() + 1, int), 0
    for family, jobs in by_family.items():
        stacks.append(_stack_of(family, jobs))
        width = _width(family.embedder)
        for number, (job, _) in enumerate(jobs):
            rows[job.ids] = first + number * width + np.arange(len(job.ids))
        first += len(stacks[-1].sizes) * width
    return Stacked(list(by_family), stacks, rows[ids])


def _stack_of(family: Family, jobs: list[tuple[Job, Reference]]) -> Stack:
    """Stack the jobs of one family, and put them on the device."""
    views = sorted({int(job.chunk.view) for job, _ in jobs})
    rows = [
        to_numpy((job.chunk._replace(view=np.int32(views.index(int(job.chunk.view)))), reference))
        for job, reference in jobs
    ]
    size = padded_size(len(jobs), 1)
    chunks, references = jax.tree.map(lambda *each: pad(np.stack(each), size, axis=0), *rows)
    sizes = pad(np.array([len(job.ids) for job, _ in jobs], np.int32), size, 0)
    views += views[-1:] * (padded_size(len(views), 1) - len(views))
    return on_device(Stack(chunks, references, sizes, family.rule, ()))._replace(views=tuple(views))


def _width(embedder: Embedder) -> int:
    """Return the number of distances for which a chunk's votes have room."""
    return CHUNK_SIZE if embedder.loose else 1


def vote(
    model: Stacked, batch: Batch, voters: Voters, in_threads: bool
) -> Float[np.ndarray, "p G ks"]:
    """Return the votes of each member's distance on the one case in `batch`.

    Running the families `in_threads` is worth while only if their programs must be compiled.
    """

    def of_family(family: Family, stack: Stack) -> Array:
        views = [batch.views[family.source][view] for view in stack.views]
        arrays = stack._replace(views=())
        return _vote(family.embedder, family.chunk_size, arrays, views, batch.queries, voters)

    calls = [partial(of_family, *pair) for pair in zip(model.families, model.stacks, strict=True)]
    queued = run_all(calls, "Compiling") if in_threads else [call() for call in calls]
    return np.concatenate([np.concatenate(np.asarray(each)) for each in queued])[model.rows, ..., 0]


@compiled(LOW_OPTIMISATION, n_static=2)
def _vote(
    embedder: Embedder,
    chunk_size: int,
    stack: Stack,
    views: list[AnyCurves],
    queries: Queries,
    voters: Voters,
) -> Float[Array, "chunks M G ks 1"]:
    engine: Any = tiled_search if embedder.loose else untiled_search

    def of_chunk(index: Array) -> Array:
        chunk, reference, size = jax.tree.map(lambda a: take(a, index), stack[:3])
        query = embed(embedder, chunk_size, chunk.constants, view_at(views, chunk.view))
        return engine.vote(stack.rule, chunk.distance, reference, query, queries, voters, size)

    def add_chunk(index: Array, votes: Array) -> Array:
        return with_rows(votes, index, of_chunk(index)[None])

    shape = len(stack.sizes), _width(embedder), voters.class_slots, len(stack.rule.ks), 1
    zeros = jnp.zeros(shape, stack.rule.tolerances.dtype)
    return lax.fori_loop(0, (stack.sizes > 0).sum(), add_chunk, zeros)
