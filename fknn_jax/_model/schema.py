"""Converting a model to and from the content of its file: a JSON header and named arrays.

docs/saving.md describes the format. The tables in this module map the file's keys to the fields in
the code. A field can therefore be renamed without changing the format, whereas changing a key needs
a new format version and a migration.
"""

from collections import OrderedDict
from dataclasses import replace
from typing import Any

import numpy as np

from fknn_jax._ensemble.members import Ensemble, Member, distance_key
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariate, Covariates, are_stretched
from fknn_jax._inputs.labels import Classes
from fknn_jax._inputs.recordings import DURATION
from fknn_jax._inputs.response import Response
from fknn_jax._logit.records import Path
from fknn_jax._model.descriptions import Functions, describe, rebuild
from fknn_jax._model.migrations import MIGRATIONS, Arrays, Header
from fknn_jax._model.model import Model, Population, Training, training_of
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.keys import read_key

FORMAT = "fknn_jax model"
VERSION = len(MIGRATIONS) + 1
MAX_DERIVATIVE = 1000
"""The highest order of derivative accepted in a model file. A file with a higher one is treated as
damaged. The limit is far above any useful order, and only prevents an endless computation.
"""


def _same_names(keys: str) -> dict[str, str]:
    return {key: key for key in keys.split()}


MEMBER_FIELDS = "k", "derivative", "centred", "covariate", "kernel", "smoothing", "scatter"
"""The `Member` fields that are saved for each member, in order. In the header's "members" table
they follow the index of the member's semi-metric.
"""
COVARIATE_FIELDS = "grid", "levels", "columns", "label"
"""The `Covariate` fields that are saved under their names. A missing key is read as None."""
PATH_FIELDS = _same_names("lambdas coef intercept term_coef loglik converged iterations")
RECIPE_FIELDS = _same_names(
    "method penalty select share intercept ordinal screen test prefer_local relax folds tol "
    "max_iter automatic max_features max_voters"
)


def encode(model: Model) -> tuple[Header, Arrays]:
    """Return the JSON header and the named arrays that represent a model in a file."""
    training, members = training_of(model), model.ensemble.members
    cases, recipe = training.all_cases, training.recipe
    metrics = {metric: i for i, metric in enumerate(dict.fromkeys(m.semimetric for m in members))}
    functions: dict[str, Any] = {}
    settings = {key: getattr(recipe, field) for key, field in RECIPE_FIELDS.items()}
    settings["seed"] = recipe.seed
    settings["lambdas"] = None if recipe.lambdas is None else tuple(recipe.lambdas.tolist())
    header: Header = {
        "format": FORMAT,
        "version": VERSION,
        "semimetrics": [describe(metric, functions) for metric in metrics],
        "members": [
            [metrics[member.semimetric], *(getattr(member, field) for field in MEMBER_FIELDS)]
            for member in members
        ],
        "covariates": [
            {"name": name} | {key: getattr(entry, key) for key in COVARIATE_FIELDS}
            for name, entry in cases.x.items()
        ],
        "stretched": are_stretched(cases.x),
        "unpenalised": cases.unpenalised,
        "offset": cases.offset,
        "balanced": cases.balanced,
        "dtype": cases.dtype,
        "recipe": {key: describe(value, functions) for key, value in settings.items()},
        "index": int(model.index),
        "chosen_by": training.chosen_by,
        "weak_signal": model.weak_signal,
        "shrinkage": model.shrinkage,
    }
    arrays = {f"x/{i}": covariate.values for i, covariate in enumerate(cases.x.values())}
    arrays |= {f"path/{key}": getattr(model.path, field) for key, field in PATH_FIELDS.items()}
    arrays |= {f"criteria/{name}": curve for name, curve in model.criteria.items()}
    arrays |= {"codes": cases.codes, "weights": cases.weights, "groups": cases.groups}
    arrays |= {"scale": model.scale, "penalty_weights": training.penalty_weights}
    if response := cases.response:
        arrays["response"] = response.values
        arrays["response_scale"] = np.array([response.lowest, response.range])
    arrays["out_of_fold"] = training.out_of_fold
    if population := training.population:
        member_index = {distance_key(member): i for i, member in enumerate(members)}
        # The file's key "shortlist" holds the indices of the preselected members.
        header["shortlist"], arrays["voters"] = population.members, population.voters
        for key, slopes in (training.cases.slopes or {}).items():
            arrays[f"slopes/{member_index[key]}"] = slopes
    if model.classes.dtype == object:
        header["classes"] = [describe(label, functions) for label in model.classes]
    else:
        arrays["classes"] = model.classes
    arrays = {name: array for name, array in arrays.items() if array is not None}
    return header | {"arrays": list(arrays)}, arrays


def decode(header: Header, arrays: Arrays, functions: Functions) -> Model:
    """Build a model from the header and arrays of a file that is in the current format version.

    `functions` supplies the user-defined functions and classes that the file refers to by name.
    """
    metrics = [rebuild(entry, functions) for entry in header["semimetrics"]]
    members = [
        Member(metrics[index], **dict(zip(MEMBER_FIELDS, row, strict=True)))
        for index, *row in header["members"]
    ]
    cases = _decode_cases(header, arrays, functions)
    path = Path(**{field: arrays[f"path/{key}"] for key, field in PATH_FIELDS.items()})
    if not _is_consistent(cases, members, path.coef[header["index"]], arrays["scale"]):
        raise ValueError("its arrays do not fit together")
    population = None
    if "voters" in arrays:
        population = Population(cases, arrays["voters"], tuple(header["shortlist"]))
        slopes = _arrays_with_prefix("slopes/", arrays).items()
        by_distance = OrderedDict((distance_key(members[int(i)]), array) for i, array in slopes)
        cases = replace(cases.sample(population.voters), slopes=by_distance)
    training = Training(
        cases=cases,
        penalty_weights=arrays["penalty_weights"],
        recipe=_decode_recipe(header["recipe"], functions),
        chosen_by=header["chosen_by"],
        out_of_fold=arrays.get("out_of_fold"),
        weak_signal=np.bool_(header["weak_signal"]),
        shrinkage=header["shrinkage"],
        population=population,
    )
    ensemble = Ensemble(members, {name: x.grid for name, x in cases.x.items() if x.grid})
    index, criteria = np.asarray(header["index"]), _arrays_with_prefix("criteria/", arrays)
    return Model(path, arrays["scale"], index, criteria, training, ensemble)


def _arrays_with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _decode_cases(header: Header, arrays: Arrays, functions: Functions) -> Cases:
    x = Covariates()
    for i, entry in enumerate(header["covariates"]):
        x[entry["name"]] = Covariate(
            arrays[f"x/{i}"],
            **{key: rebuild(entry.get(key), {}) for key in COVARIATE_FIELDS},
            is_duration=header["stretched"] and entry["name"] == DURATION,
        )
    if "classes" in arrays:
        classes = Classes.of(arrays["classes"])
    else:
        classes = Classes(rebuild(header["classes"], functions), "|O")
    response = None
    if "response" in arrays:
        response = Response(arrays["response"], *arrays["response_scale"])
    return Cases(
        x=x,
        codes=arrays["codes"],
        weights=arrays["weights"],
        present=arrays["weights"] > 0,
        groups=arrays.get("groups"),
        classes=classes,
        dtype=header["dtype"],
        unpenalised=tuple(header["unpenalised"]),
        offset=header["offset"],
        balanced=header["balanced"],
        response=response,
    )


def _decode_recipe(entries: dict[str, Any], functions: Functions) -> Recipe:
    settings = {field: rebuild(entries[key], functions) for key, field in RECIPE_FIELDS.items()}
    lambdas = None if entries["lambdas"] is None else np.array(entries["lambdas"])
    return Recipe(**settings, lambdas=lambdas, key=read_key(entries["seed"]))


def _is_consistent(
    cases: Cases, members: list[Member], coef: np.ndarray, scale: np.ndarray
) -> bool:
    """Return whether the shapes and ranges of the parts of a loaded model agree with each other."""
    curves = [covariate for name, covariate in cases.x.items() if name != cases.offset]
    return (
        coef.shape[-1] == len(scale) == len(members)
        and all(x.values.shape == (len(cases), len(x.grid or [0])) for x in curves)
        and all(m.k <= len(cases) and m.derivative <= MAX_DERIVATIVE for m in members)
        and (cases.response is None or cases.response.values.shape == (len(cases),))
        and 0 <= cases.codes.min() <= cases.codes.max() < cases.n_classes
    )
