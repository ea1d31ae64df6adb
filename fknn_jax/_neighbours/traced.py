"""The search as one computation that JAX can transform: a `lax.map` over the distances.

Compiling is most of the cost here, so among few cases all kinds of distance share one piece of
program that counts the votes. Distances that use the labels get a second one. Under a `vmap` over
labellings the others are then measured and ranked once, and only their counting is batched.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import call
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble, is_movable
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases
from fknn_jax._neighbours import whole
from fknn_jax._neighbours.batch import Batch, view_at
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.index import Index, index_of, typical_noise
from fknn_jax._neighbours.plan import Chunk, Family, needs_float64, plan_for
from fknn_jax._neighbours.regressions import compared
from fknn_jax._neighbours.soft import soft_votes
from fknn_jax._neighbours.votes import QueryBlock, Votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, take, to_numpy
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.loops import differentiable
from fknn_jax._runtime.mesh import gathered, map_on_mesh, n_devices
from fknn_jax._runtime.settings import full_precision
from fknn_jax._runtime.sizes import BLOCK, RUN, TILED, round_up
from fknn_jax.semimetrics._distances import Embedded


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
    if temperature is None:
        cases = replace(cases, x=_searched_without_gradient(cases.x, ensemble))
        query = query and _searched_without_gradient(query, ensemble)
    cases, x = gathered((cases, cases.x if query is None else query))
    plan, m = plan_for(ensemble, np.dtype(cases.dtype), tiled=False), n_cases(x)
    index = index_of(cases, plan, plan.sources_of(members), known)
    with nullcontext() if temperature is None else differentiable():
        [train] = index.batches(to_numpy(cases.x), len(index.voters.codes), 0)
        size = round_up(-(-m // n_devices(mesh)), BLOCK)
        asked = [train] if known and mesh is None else index.batches(x, size, 0 if known else None)

    index = replace(index, axes={})  # They have served, and need not enter a program.
    share = _Share(tuple(members.tolist()), cases.n_classes, known)
    if mesh is None:
        # A user's function may close over traced values, so its program must not be kept.
        kept = (
            temperature is None
            and not movable
            and not any(f.is_user_defined for f in plan.families)
        )
        others = None if known else asked[0]
        votes = (_compiled_call if kept else call)(share, index, train, others, temperature)
        return to_numpy(votes)[:, :, :m]
    stacked = jax.tree.map(lambda *parts: namespace(parts).stack(parts), *asked)
    votes = map_on_mesh(share, (False, False, True), mesh)(index, train, stacked)
    return votes.transpose(1, 2, 0, 3).reshape(*votes.shape[1:3], -1)[:, :, :m]


def _searched_without_gradient(x: Covariates, ensemble: Ensemble) -> Covariates:
    """Plain terms and offsets are not searched, so their gradient calls for no warning."""
    return x | {name: _without_gradient(x[name]) for name in ensemble.covariates}


def _without_gradient(tree: Any) -> Any:
    """Hold the traced arrays constant, and warn whoever differentiates with respect to them."""
    return jax.tree.map(lambda a: _flat(a) if is_traced(a) else a, tree)


@jax.custom_jvp
def _flat(values: Array) -> Array:
    return values


@partial(_flat.defjvp, symbolic_zeros=True)
def _warn_of_flat_votes(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        warn(
            "exact votes are flat, so their gradient with respect to curves and semi-metrics is 0; "
            "pass temperature= to predict_proba or posteriors for soft votes, which have one"
        )
    return primals[0], SymbolicZero(jax.typeof(primals[0]).to_tangent_aval())


class _Distances(NamedTuple):
    """The wanted distances of one family, stacked along a first axis."""

    family: Family
    ids: Int[np.ndarray, " R"]
    chunks: Chunk


class _Measured(NamedTuple):
    """What counting needs to know of one distance, by block of queries."""

    distances: Float[Array, "blocks n BLOCK"]
    training_noise: Float[Array, " n"]
    query_noise: Float[Array, " m"]
    tolerances: Float[Array, " 4"]


@dataclass(frozen=True)
class _Share:
    """One device's part of a search. Equal ones share their compilation."""

    members: tuple[int, ...]
    n_classes: int
    known: bool
    """Whether the queries are training cases."""

    def __call__(
        self, index: Index, train: Batch, asked: Batch | None, temperature: AnyArray | None = None
    ) -> Float[Array, "p G size"]:
        """Without `asked`, the training cases are the queries."""
        members, asked = np.array(self.members), asked or train
        index = replace(index, voters=jax.tree.map(jnp.asarray, index.voters))
        ids = index.plan.ids[members]
        wanted = sorted(
            filter(None, (_wanted(index, f, ids) for f in index.plan.families)), key=_kind
        )
        with full_precision():
            if temperature is None:
                votes = _without_gradient(self._exact(index, wanted, train, asked))
            else:
                search = train, asked, self.known, temperature
                votes = [soft_votes(index, part.family, part.chunks, *search) for part in wanted]
        order = np.concatenate([part.ids for part in wanted])
        place = np.argsort(order)[np.searchsorted(np.sort(order), ids)]
        return jnp.concatenate(votes)[place, : self.n_classes, index.plan.k_index[members]]

    def _exact(
        self, index: Index, wanted: list[_Distances], train: Batch, asked: Batch
    ) -> list[Float[Array, "R G ks size"]]:
        wanted = [part._replace(chunks=_without_gradient(part.chunks)) for part in wanted]
        if len(index.voters.codes) <= TILED and len(asked.queries.cases) <= RUN:
            kinds = groupby(wanted, _kind)
            return [self._among_few(index, list(parts), train, asked) for _, parts in kinds]
        return [
            lax.map(partial(self._among_many, index, part.family, train, asked), part.chunks)
            for part in wanted
        ]

    def _among_few(
        self, index: Index, parts: list[_Distances], train: Batch, asked: Batch
    ) -> Float[Array, "R G ks size"]:
        """Measure all distances to all voters in turn, and count them in one piece of program."""
        voters = replace(index.voters, class_slots=self.n_classes)
        cases = asked.queries.cases.reshape(-1, BLOCK)
        real = np.arange(cases.size).reshape(cases.shape) < asked.queries.count
        branches = [partial(self._measure, index, part, train, asked) for part in parts]

        def vote(place: tuple[Array, Array]) -> Votes:
            measured = lax.switch(place[0], branches, place[1])
            rule = replace(parts[0].family.rule, tolerances=measured.tolerances)

            def count(block: tuple[Array, ...]) -> Votes:
                distances, cases, noise, real = block
                votes = QueryBlock(rule, voters, cases, noise, real).on_distances(distances)
                return jnp.where(jnp.isfinite(noise)[None, None], votes, jnp.nan)

            noise = jnp.maximum(
                measured.query_noise, typical_noise(measured.training_noise, voters)
            )
            votes = lax.map(count, (measured.distances, cases, noise.reshape(cases.shape), real))
            return jnp.moveaxis(votes, 0, 2).reshape(*votes.shape[1:3], -1)

        branch = np.concatenate([np.full(len(part.ids), i) for i, part in enumerate(parts)])
        row = np.concatenate([np.arange(len(part.ids)) for part in parts])
        return lax.map(vote, (branch.astype(np.int32), row.astype(np.int32)))

    def _measure(
        self, index: Index, part: _Distances, train: Batch, asked: Batch, row: Int[Array, ""]
    ) -> _Measured:
        chunk = jax.tree.map(lambda a: take(jnp.asarray(a), row), part.chunks)
        sides = [
            compared(chunk.distance, own) for own in _features(part.family, chunk, train, asked)
        ]
        (distance, reference), (_, query) = jax.tree.map(lambda a: a[0], sides)
        learned = distance.learn(reference, index.voters)
        if not self.known and distance.learns:
            [learned] = distance.for_new_cases(learned, 1) or [learned]

        def between(block: tuple[Array, Array, Array]) -> Float[Array, "n BLOCK"]:
            values, noise, cases = block
            return distance.between(learned, Embedded(values, noise, query.width), cases)

        values = query.values.reshape(len(query.values), -1, BLOCK).swapaxes(0, 1)
        noise, cases = query.noise.reshape(-1, BLOCK), asked.queries.cases.reshape(-1, BLOCK)
        distances = lax.map(between, (values, noise, cases))
        tolerances = jnp.asarray(part.family.rule.tolerances)
        return _Measured(distances, reference.noise, query.noise, tolerances)

    def _among_many(
        self, index: Index, family: Family, train: Batch, asked: Batch, chunk: Chunk
    ) -> Float[Array, "G ks size"]:
        """The programs of the eager search, which sort or bound the distances where they can."""
        features, query = _features(family, chunk, train, asked)
        reference = whole.learn(chunk.distance, [features], index.voters)
        reference = reference if self.known else reference.for_new_cases()
        votes = whole.vote(
            family.rule, chunk.distance, reference, query, asked.queries, index.voters, 1
        )
        return votes[0, : self.n_classes]


@compiled(n_static=1)
def _compiled_call(share: _Share, *arguments: Any) -> Float[Array, "p G size"]:
    """A fit searches again in its folds and permutations, which then need no tracing."""
    return share(*arguments)


def _wanted(index: Index, family: Family, ids: Int[np.ndarray, " p"]) -> _Distances | None:
    if not (rows := family.chunks(ids)):
        return None
    chunks = [index.fitted(family.ids[row], family.chunk(row)) for row in rows]
    stacked = jax.tree.map(lambda *each: namespace(each).stack(each), *chunks)
    return _Distances(family, family.ids[np.concatenate(rows)], stacked)


def _kind(part: _Distances) -> tuple[bool, bool]:
    """Distances of one kind are counted by one piece of program."""
    return part.chunks.distance.supervised, part.family.rule.kernel


def _features(
    family: Family, chunk: Chunk, train: Batch, asked: Batch
) -> tuple[Embedded, Embedded]:
    """The features of the training cases and of the queries, under one distance."""

    def of(batch: Batch) -> Embedded:
        curves = view_at(batch.views[family.source], chunk.view)
        return embed(family.embedder, 1, chunk.constants, curves)

    features = of(train)
    return features, features if asked is train else of(asked)
