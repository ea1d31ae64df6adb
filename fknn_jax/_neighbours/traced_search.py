"""The neighbour search as one computation that JAX can transform: a `lax.map` over the distances.

Compiling is most of the cost here, so with few cases all kinds of distance share the code that
counts the votes. Distances that depend on the labels get a second copy of that code. Under a `vmap`
over label vectors, the other distances are then measured and ranked only once.
"""

import math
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

from fknn_jax._ensemble.members import Ensemble, has_traced_parameters
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases
from fknn_jax._neighbours import untiled_search
from fknn_jax._neighbours.batch import Batch, view_at
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.family import Chunk, Family
from fknn_jax._neighbours.index import Index, index_of, typical_noise
from fknn_jax._neighbours.plan import needs_float64, plan_for
from fknn_jax._neighbours.regressions import compared
from fknn_jax._neighbours.soft_votes import soft_votes
from fknn_jax._neighbours.votes import QueryBlock, Votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, take, to_numpy
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.loops import differentiable
from fknn_jax._runtime.mesh import gathered, map_on_mesh, n_devices
from fknn_jax._runtime.settings import full_precision
from fknn_jax._runtime.sizes import BLOCK, MAX_TILED_CASES, QUERIES_IN_MEMORY, round_up
from fknn_jax.semimetrics._distances import Embedded


def traced_votes(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None,
    mesh: Mesh | None,
    temperature: AnyArray | None,
) -> Float[AnyArray, "p G m"]:
    """Return the votes of `members` by a search that works under `jit`, `vmap` and `grad`.

    If `query` is None, the votes are on the training cases, each with its own group left out. With
    a `temperature`, neighbours' weights fade out smoothly, so that the votes have gradients.
    """
    traced_parameters, on_training = has_traced_parameters(ensemble), query is None
    if mesh is not None and (traced_parameters or temperature is not None):
        raise ValueError("a mesh cannot be combined with a temperature or with traced parameters")
    if cases.dtype == "float32" and not traced_parameters and needs_float64(ensemble):
        warn(
            "float32 cannot tell the positions of the grid apart; "
            "subtract the first position from all of them"
        )
    if temperature is None:
        cases = replace(cases, x=_searched_without_gradient(cases.x, ensemble))
        query = query and _searched_without_gradient(query, ensemble)
    cases, x = gathered((cases, cases.x if query is None else query))
    plan, m = plan_for(ensemble, np.dtype(cases.dtype), tiled=False), n_cases(x)
    index = index_of(cases, plan, plan.views_of(members), on_training)
    with nullcontext() if temperature is None else differentiable():
        [train] = index.batches(to_numpy(cases.x), len(index.voters.codes), 0)
        size = round_up(math.ceil(m / n_devices(mesh)), BLOCK)
        if on_training and mesh is None:
            queries = [train]
        else:
            queries = index.batches(x, size, 0 if on_training else None)

    # The curves are preprocessed, so the preprocessors need not be passed to the compiled program.
    index = replace(index, preprocessors={})
    search = _DeviceSearch(tuple(members.tolist()), cases.n_classes, on_training)
    if mesh is None:
        # A user's function may close over traced values, so its program must not be cached.
        cacheable = (
            temperature is None
            and not traced_parameters
            and not any(f.is_user_defined for f in plan.families)
        )
        new = None if on_training else queries[0]
        votes = (_compiled_call if cacheable else call)(search, index, train, new, temperature)
        return to_numpy(votes)[:, :, :m]
    stacked = jax.tree.map(lambda *parts: namespace(parts).stack(parts), *queries)
    votes = map_on_mesh(search, (False, False, True), mesh)(index, train, stacked)
    return votes.transpose(1, 2, 0, 3).reshape(*votes.shape[1:3], -1)[:, :, :m]


def _searched_without_gradient(x: Covariates, ensemble: Ensemble) -> Covariates:
    """Stop the gradient of the covariates that ensemble members compare, since votes are piecewise
    constant in them. Differentiating with respect to one gives a warning.

    Covariates that the neighbour search does not use keep their gradient.
    """
    return x | {name: _without_gradient(x[name]) for name in ensemble.covariates}


def _without_gradient(tree: Any) -> Any:
    """Stop the gradient of the traced arrays in `tree`. Differentiating through one of them then
    warns that nearest-neighbour votes have a gradient of zero.
    """
    return jax.tree.map(lambda a: _stop_gradient_and_warn(a) if is_traced(a) else a, tree)


@jax.custom_jvp
def _stop_gradient_and_warn(values: Array) -> Array:
    """The identity function, with a derivative of zero that warns when it is used."""
    return values


@partial(_stop_gradient_and_warn.defjvp, symbolic_zeros=True)
def _zero_tangent(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    """The JVP rule of `_stop_gradient_and_warn`: return a zero tangent, and warn if one came in."""
    if not isinstance(tangents[0], SymbolicZero):
        warn(
            "exact votes are piecewise constant, so their gradient with respect to curves and "
            "semi-metrics is 0; pass temperature= to predict_proba or posteriors for soft votes, "
            "which have a useful gradient"
        )
    return primals[0], SymbolicZero(jax.typeof(primals[0]).to_tangent_aval())


class _Distances(NamedTuple):
    """The distances of one kind that a search needs, with parameters stacked on a first axis."""

    family: Family
    ids: Int[np.ndarray, " R"]
    chunks: Chunk


class _Measured(NamedTuple):
    """One semi-metric's distances from all training cases to each block of queries, with the
    rounding errors and tolerances that decide which of them are tied.
    """

    distances: Float[Array, "blocks n BLOCK"]
    training_noise: Float[Array, " n"]
    query_noise: Float[Array, " m"]
    tolerances: Float[Array, " 4"]


@dataclass(frozen=True)
class _DeviceSearch:
    """A callable that computes the votes of some members on one device's share of the queries.

    It is hashable, so that equal instances share a compiled program.
    """

    members: tuple[int, ...]
    n_classes: int
    on_training: bool
    """Whether the queries are training cases, which are then left out of their votes."""

    def __call__(
        self, index: Index, train: Batch, queries: Batch | None, temperature: AnyArray | None = None
    ) -> Float[Array, "p G size"]:
        """Return the members' votes on `queries`, or on the training cases if that is None."""
        members, queries = np.array(self.members), queries or train
        index = replace(index, voters=jax.tree.map(jnp.asarray, index.voters))
        ids = index.plan.ids[members]
        wanted = sorted(
            filter(None, (_wanted(index, f, ids) for f in index.plan.families)), key=_kind
        )
        with full_precision():
            if temperature is None:
                votes = _without_gradient(self._exact(index, wanted, train, queries))
            else:
                search = train, queries, self.on_training, temperature
                votes = [soft_votes(index, part.family, part.chunks, *search) for part in wanted]
        order = np.concatenate([part.ids for part in wanted])
        place = np.argsort(order)[np.searchsorted(np.sort(order), ids)]
        return jnp.concatenate(votes)[place, : self.n_classes, index.plan.k_index[members]]

    def _exact(
        self, index: Index, wanted: list[_Distances], train: Batch, queries: Batch
    ) -> list[Float[Array, "R G ks size"]]:
        """Return the ordinary, unsmoothed nearest-neighbour votes on `queries`, for every k and
        each of the `wanted` distances.
        """
        wanted = [part._replace(chunks=_without_gradient(part.chunks)) for part in wanted]
        is_small = (
            len(index.voters.codes) <= MAX_TILED_CASES
            and len(queries.queries.cases) <= QUERIES_IN_MEMORY
        )
        votes = []
        for (estimates, *_), parts in groupby(wanted, _kind):
            if is_small and not estimates:
                votes.append(self._by_all_pairs(index, list(parts), train, queries))
                continue
            for part in parts:
                search = partial(self._by_untiled_search, index, part.family, train, queries)
                votes.append(lax.map(search, part.chunks))
        return votes

    def _by_all_pairs(
        self, index: Index, parts: list[_Distances], train: Batch, queries: Batch
    ) -> Float[Array, "R G ks size"]:
        """Return the nearest-neighbour votes of the distances in `parts`, by computing the distance
        from every training case to every query.

        A `lax.switch` selects the kind of distance, so the code that counts votes is compiled only
        once.
        """
        voters = replace(index.voters, class_slots=self.n_classes)
        cases = queries.queries.cases.reshape(-1, BLOCK)
        is_real = np.arange(cases.size).reshape(cases.shape) < queries.queries.count
        branches = [partial(self._measure, index, part, train, queries) for part in parts]

        def vote(place: tuple[Array, Array]) -> Votes:
            measured = lax.switch(place[0], branches, place[1])
            rule = replace(parts[0].family.rule, tolerances=measured.tolerances)

            def count(block: tuple[Array, ...]) -> Votes:
                distances, cases, noise, is_real = block
                votes = QueryBlock(rule, voters, cases, noise, is_real).on_distances(distances)
                return jnp.where(jnp.isfinite(noise)[None, None], votes, jnp.nan)

            noise = jnp.maximum(
                measured.query_noise, typical_noise(measured.training_noise, voters)
            )
            votes = lax.map(count, (measured.distances, cases, noise.reshape(cases.shape), is_real))
            return jnp.moveaxis(votes, 0, 2).reshape(*votes.shape[1:3], -1)

        branch = np.concatenate([np.full(len(part.ids), i) for i, part in enumerate(parts)])
        row = np.concatenate([np.arange(len(part.ids)) for part in parts])
        return lax.map(vote, (branch.astype(np.int32), row.astype(np.int32)))

    def _measure(
        self, index: Index, part: _Distances, train: Batch, queries: Batch, row: Int[Array, ""]
    ) -> _Measured:
        """Return the distances from all training cases to all queries, for the one semi-metric
        whose parameters are at index `row` of the stack `part`.
        """
        chunk = jax.tree.map(lambda a: take(jnp.asarray(a), row), part.chunks)
        sides = [
            compared(chunk.distance, features)
            for features in _features(part.family, chunk, train, queries)
        ]
        (distance, reference), (_, query) = jax.tree.map(lambda a: a[0], sides)
        learned = distance.learn(reference, index.voters)
        if not self.on_training and distance.learns:
            [learned] = distance.for_new_cases(learned, 1) or [learned]

        def between(block: tuple[Array, Array, Array]) -> Float[Array, "n BLOCK"]:
            values, noise, cases = block
            return distance.between(learned, Embedded(values, noise, query.width), cases)

        values = query.values.reshape(len(query.values), -1, BLOCK).swapaxes(0, 1)
        noise, cases = query.noise.reshape(-1, BLOCK), queries.queries.cases.reshape(-1, BLOCK)
        distances = lax.map(between, (values, noise, cases))
        tolerances = jnp.asarray(part.family.rule.tolerances)
        return _Measured(distances, reference.noise, query.noise, tolerances)

    def _by_untiled_search(
        self, index: Index, family: Family, train: Batch, queries: Batch, chunk: Chunk
    ) -> Float[Array, "G ks size"]:
        """Return one distance's nearest-neighbour votes when there are too many cases to hold the
        distances between all pairs in memory, or one regression's estimates.

        It uses `untiled_search`, which avoids comparing all pairs where it can.
        """
        features, query = _features(family, chunk, train, queries)
        reference = untiled_search.learn(chunk.distance, [features], index.voters)
        reference = reference if self.on_training else reference.for_new_cases()
        votes = untiled_search.vote(
            family.rule, chunk.distance, reference, query, queries.queries, index.voters, 1
        )
        return votes[0, : self.n_classes]


@compiled(n_static=1)
def _compiled_call(search: _DeviceSearch, *arguments: Any) -> Float[Array, "p G size"]:
    """Call `search` through a cached compiled program.

    A fit repeats its search for folds and permutations, and these repeats then need no tracing.
    """
    return search(*arguments)


def _wanted(index: Index, family: Family, ids: Int[np.ndarray, " p"]) -> _Distances | None:
    """Stack the parameters of those distances in `family`, a set of distances of one kind, whose
    ids are among `ids`. Return None if there are none.
    """
    if not (rows := family.chunks(ids)):
        return None
    chunks = [index.with_known_slopes(family.ids[row], family.chunk(row)) for row in rows]
    stacked = jax.tree.map(lambda *each: namespace(each).stack(each), *chunks)
    return _Distances(family, family.ids[np.concatenate(rows)], stacked)


def _kind(part: _Distances) -> tuple[bool, bool, bool]:
    """Return whether these members estimate without neighbours, whether they depend on the labels,
    and whether their votes are kernel-weighted.

    Distances that agree in all three share the compiled code that counts their votes.
    """
    distance = part.chunks.distance
    return distance.estimates, distance.supervised, part.family.rule.kernel


def _features(
    family: Family, chunk: Chunk, train: Batch, queries: Batch
) -> tuple[Embedded, Embedded]:
    """Return the feature vectors of the training cases and of the queries, for one distance."""

    def embedded(batch: Batch) -> Embedded:
        curves = view_at(batch.views[family.source], chunk.view)
        return embed(family.embedder, 1, chunk.constants, curves)

    features = embedded(train)
    return features, features if queries is train else embedded(queries)
