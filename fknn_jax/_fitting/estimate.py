"""The recipe of a fit, from checked cases and their candidate members to a model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.automatic import chosen_again
from fknn_jax._fitting.chance import credit, is_obvious, subdued
from fknn_jax._fitting.columns import Columns, distinct_members, require_information
from fknn_jax._fitting.few import narrowed
from fknn_jax._fitting.lambdas import DEFAULT_SHARE
from fknn_jax._fitting.search import search
from fknn_jax._fitting.selection import information, selected
from fknn_jax._fitting.shortlist import pilot_of
from fknn_jax._fitting.solving import compile_ahead, whole_path
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import fair_order
from fknn_jax._logit.records import Path
from fknn_jax._model.model import Model, Origin, Population, Recipe


def estimate(
    cases: Cases,
    candidates: Ensemble,
    penalty_weights: Float[np.ndarray, " p"],
    recipe: Recipe,
    mesh: Mesh | None = None,
) -> Model:
    def searched(part: Cases, recipe: Recipe = recipe) -> Columns:
        """Folds and shuffles come here again, so that each repeats all that saw the labels."""
        own = candidates, penalty_weights
        if recipe.automatic and part is not cases:
            own = chosen_again(*own, part)
        return search(part, *own, recipe, mesh)

    if mesh is None and not recipe.max_voters:
        compile_ahead(len(distinct_members(candidates)), cases, recipe)
    columns = searched(cases)
    require_information(columns, cases)
    share = _credit(columns, cases, candidates, searched, recipe) if recipe.guarded else 1
    columns = narrowed(columns, recipe)
    path = whole_path(columns, recipe)
    origin = _origin(columns, cases, penalty_weights, recipe, weak=not share)
    model = _model(columns, path, origin, candidates)
    model = selected(model, lambda part: narrowed(searched(part), recipe))
    if share == 1 or isinstance(recipe.select, str):
        return model
    return subdued(model, columns, cases, share)


def with_few_features(
    cases: Cases,
    candidates: Ensemble,
    penalty_weights: Float[np.ndarray, " p"],
    recipe: Recipe,
    sizes: Sequence[int],
) -> Iterator[Model]:
    """For each `max_features`, from one search. Lambda is a fixed share, and chance is ignored."""
    share = DEFAULT_SHARE if isinstance(recipe.select, str) else recipe.select
    recipe = replace(recipe, select=share, lambdas=None, max_features=max(sizes))
    columns = search(cases, candidates, penalty_weights, recipe)
    origin = _origin(columns, cases, penalty_weights, recipe, weak=False)
    for size in sizes:
        few = narrowed(columns, replace(recipe, max_features=size))
        yield selected(_model(few, whole_path(few, recipe), origin, candidates), lambda _: columns)


def _credit(
    columns: Columns,
    cases: Cases,
    candidates: Ensemble,
    searched: Callable[..., Columns],
    recipe: Recipe,
) -> float:
    """Where a sample votes and all cases leave the signal in doubt, the pilot is shuffled."""
    if cases.plain or not columns.screened.any() or is_obvious(columns.scores, cases):
        return 1
    if recipe.max_voters:
        searched = partial(searched, recipe=replace(recipe, max_voters=None))
        cases = pilot_of(cases, fair_order(cases, recipe.seed), candidates)
        columns = searched(cases)
    return credit(columns, cases, searched, recipe.seed)


def _origin(
    columns: Columns,
    cases: Cases,
    penalty_weights: Float[np.ndarray, " p"],
    recipe: Recipe,
    weak: bool,
) -> Origin:
    (voters, _, rows), population = columns.electorate, None
    if columns.places is not None:
        population = Population(cases, rows, tuple(columns.places.tolist()))
    return Origin(voters, penalty_weights, recipe, None, "share", weak, population)


def _model(columns: Columns, path: Path, origin: Origin, candidates: Ensemble) -> Model:
    """At the last lambda, and with weight 0 for the candidates that are not on the shortlist."""
    criteria = information(path, origin.all_cases, origin.recipe)
    path, places = columns.expand(path), slice(None) if columns.places is None else columns.places
    coef = np.zeros((*path.coef.shape[:-1], len(candidates)), path.coef.dtype)
    scale = np.ones(len(candidates), columns.scale.dtype)
    coef[..., places], scale[places] = path.coef, columns.scale
    last = np.asarray(len(path.lambdas) - 1)
    return Model(replace(path, coef=coef), scale, last, criteria, origin, candidates)
