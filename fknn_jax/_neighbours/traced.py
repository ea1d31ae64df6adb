"""The sweep as one computation that JAX can transform: a `lax.map` over each family's distances."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble, is_movable
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases
from fknn_jax._neighbours import whole
from fknn_jax._neighbours.batch import Batch, view_at
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.index import Index, index_of
from fknn_jax._neighbours.plan import Chunk, Family, needs_float64, plan_for
from fknn_jax._neighbours.soft import soft_votes
from fknn_jax._runtime.arrays import AnyArray, namespace, on_host
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.loops import differentiable
from fknn_jax._runtime.mesh import gathered, map_on_mesh, n_devices
from fknn_jax._runtime.sizes import BLOCK, round_up
from fknn_jax.semimetrics._distances import Features


def traced_sweep(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None,
    mesh: Mesh | None,
    temperature: AnyArray | None,
) -> Float[AnyArray, "p G m"]:
    movable, known = is_movable(ensemble), query is None
    if mesh is not None and (movable or temperature is not None):
        raise ValueError("a mesh cannot be combined with a temperature or with traced parameters")
    if cases.dtype == "float32" and not movable and needs_float64(ensemble):
        warn("float32 cannot tell the positions of the grid apart; subtract its first one from it")
    cases, x = gathered((cases, cases.x if query is None else query))
    plan, m = plan_for(ensemble, np.dtype(cases.dtype), tiled=False), n_cases(x)
    index = index_of(cases, plan, plan.sources_of(members), known)
    with nullcontext() if temperature is None else differentiable():
        [train] = index.batches(on_host(cases.x), len(index.voters.codes), 0)
        size = round_up(-(-m // n_devices(mesh)), BLOCK)
        asked = [train] if known and mesh is None else index.batches(x, size, 0 if known else None)

    share = _Share(tuple(members.tolist()), known)
    if mesh is None:
        return on_host(share(index, train, asked[0], temperature))[:, : cases.n_classes, :m]
    stacked = jax.tree.map(lambda *parts: namespace(parts).stack(parts), *asked)
    votes = map_on_mesh(share, (False, False, True), mesh)(replace(index, axes={}), train, stacked)
    return votes.transpose(1, 2, 0, 3).reshape(*votes.shape[1:3], -1)[:, : cases.n_classes, :m]


@dataclass(frozen=True)
class _Share:
    """One device's part of a sweep. Equal ones share their compilation."""

    members: tuple[int, ...]
    known: bool
    """Whether the queries are training cases."""

    def __call__(
        self, index: Index, train: Batch, asked: Batch, temperature: AnyArray | None = None
    ) -> Float[Array, "p G size"]:
        members = np.array(self.members)
        ids, parts, order = index.plan.ids[members], [], []
        for family in index.plan.families:
            if not (rows := family.chunks(ids)):
                continue
            each = [index.fitted(family.ids[own], family.chunk(own)) for own in rows]
            chunks = jax.tree.map(lambda *each: namespace(each).stack(each), *each)
            if temperature is None:
                parts.append(jax.lax.map(partial(self._exact, index, family, train, asked), chunks))
            else:
                parts.append(
                    soft_votes(index, family, chunks, train, asked, self.known, temperature)
                )
            order += [family.ids[own[0]] for own in rows]
        place = np.argsort(order)[np.searchsorted(np.sort(order), ids)]
        return jnp.concatenate(parts)[place, :, index.plan.k_index[members]]

    def _exact(
        self, index: Index, family: Family, train: Batch, asked: Batch, chunk: Chunk
    ) -> Float[Array, "G ks size"]:
        def features(batch: Batch) -> Features:
            curves = view_at(batch.views[family.source], chunk.view)
            return embed(family.embedder, 1, chunk.constants, curves)

        own = features(train)
        reference = whole.learn(chunk.distance, [own], index.voters)
        reference = reference if self.known else reference.for_new_cases()
        query = own if asked is train else features(asked)
        return whole.vote(
            family.rule, chunk.distance, reference, query, asked.queries, index.voters, 1
        )[0]
