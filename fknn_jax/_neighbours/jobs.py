"""Dividing the distances of a search into compiled calls, and those into tasks for threads."""

from collections import defaultdict
from functools import lru_cache
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from fknn_jax._neighbours.batch import Batch
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.family import Chunk, Family
from fknn_jax._neighbours.plan import Plan
from fknn_jax._runtime.arrays import on_device
from fknn_jax.semimetrics._distances import Embedded


class Job(NamedTuple):
    """A few distances of one kind that are computed in one call, with their ids and parameters."""

    family: Family
    ids: Int[np.ndarray, " few"]
    chunk: Chunk


Task = list[Job]
"""A unit of work for one thread: distances that all compare the same feature vectors, so that those
vectors are computed only once.
"""


def embed_all(job: Job, batches: list[Batch]) -> list[Embedded]:
    """Return the feature vectors of each batch of cases, for the distances in `job`."""
    family, chunk = job.family, job.chunk
    views = (batch.views[family.source][chunk.view] for batch in batches)
    return [embed(family.embedder, family.chunk_size, chunk.constants, curves) for curves in views]


@lru_cache(maxsize=16)
def tasks_of(plan: Plan, wanted: bytes, device: jax.Device) -> list[Task]:
    """Group the `wanted` distances by the feature vectors that they compare.

    Their parameters are placed on `device`. `wanted` holds int32 distance ids as bytes, to be
    hashable. Kinds of distance alternate in the result, so that the threads start by compiling
    different programs.
    """
    tasks: dict[Any, Task] = defaultdict(list)
    ids = np.frombuffer(wanted, np.int32)
    queues = [[(family, rows) for rows in family.chunks(ids)] for family in plan.families]
    for family, rows in filter(None, chain(*zip_longest(*queues))):
        chunk = family.chunk(rows)
        chunk = on_device(chunk._replace(view=None))._replace(view=chunk.view)
        tasks[family.chunk_size, *family.embeddings[rows]].append(
            Job(family, family.ids[rows], chunk)
        )
    return list(tasks.values())
