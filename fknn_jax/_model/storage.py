"""Saving and loading models. The format is described in docs/saving.md."""

import io
import json
import os
import uuid
import zipfile
import zlib
from dataclasses import asdict, fields
from pathlib import Path as FilePath
from typing import Any

import numpy as np

from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.labels import Classes
from fknn_jax._logit.path import Path
from fknn_jax._logit.penalties import Cats, ClassLasso, Lasso
from fknn_jax._model.descriptions import (
    Functions,
    Refusal,
    describe_label,
    describe_metric,
    rebuild_label,
    rebuild_metric,
)
from fknn_jax._model.model import Model, Recipe
from fknn_jax._model.predict import check_model
from fknn_jax._runtime.limits import check_memory

FORMAT = "fknn_jax model"
VERSION = 1
PENALTIES = {kind.__name__: kind for kind in (Lasso, ClassLasso, Cats)}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model to one file, which is replaced only once the new one is complete.

    The file contains the training curves and labels: share it only as you would share those.
    """
    check_model(model)
    header, arrays = _describe(model)
    target = FilePath(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("model.json", json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, functions: Functions | None = None) -> Model:
    """Read a model written by `save` in this or any earlier release. No code is run from it.

    Args:
        path: The file.
        functions: The functions of any `Feature` and `Custom` semi-metrics, by their names.

    Raises:
        ValueError: The file is damaged, foreign or from a newer release, or a function is missing.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                check_memory(sum(entry.file_size for entry in archive.infolist()), str(path))
                header = json.loads(archive.read("model.json"))
                _check_version(header, path)
                entries = {
                    name: io.BytesIO(archive.read(f"{name}.npy")) for name in header["arrays"]
                }
            arrays = {name: np.load(entry, allow_pickle=False) for name, entry in entries.items()}
            return _rebuild(header, arrays, functions or {})
        except Refusal as error:
            raise ValueError(str(error)) from None
        except (
            zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError,
            LookupError, TypeError, ValueError, AttributeError,
        ) as error:  # fmt: skip
            raise ValueError(
                f"{path} is truncated, damaged or not a fknn_jax model ({error})"
            ) from error


def _check_version(header: dict[str, Any], path: Any) -> None:
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise Refusal(
            f"{path} has format version {header['version']}, from a newer release of fknn_jax. "
            f"This one reads up to version {VERSION}; please upgrade."
        )


def _describe(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    cases, ensemble, penalty = model._cases, model.ensemble, model.penalty
    metrics = {
        metric: i for i, metric in enumerate(dict.fromkeys(m.semimetric for m in ensemble.members))
    }
    functions: dict[str, Any] = {}
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "semimetrics": [describe_metric(metric, functions) for metric in metrics],
        "members": [
            [metrics[m.semimetric], m.k, m.derivative, m.centred, m.covariate, m.kernel]
            for m in ensemble.members
        ],
        "covariates": [
            {
                "name": name,
                "grid": ensemble.grids.get(name),
                "levels": dict(cases.levels).get(name),
                "columns": dict(cases.headers).get(name),
            }
            for name in dict.fromkeys((*ensemble.grids, *cases.x))
        ],
        "unpenalised": cases.unpenalised,
        "dtype": cases.dtype,
        "recipe": asdict(model._recipe)
        | {"penalty": penalty and [type(penalty).__name__, penalty.ridge]},
        "index": int(model.index),
        "chosen_by": model._chosen_by,
    }
    arrays = {f"x/{i}": cases.x[entry["name"]] for i, entry in enumerate(header["covariates"])}
    arrays |= {f"path/{field.name}": getattr(model.path, field.name) for field in fields(Path)}
    arrays |= {f"criteria/{name}": curve for name, curve in model.criteria.items()}
    arrays |= {"codes": cases.codes, "weights": cases.weights, "groups": cases.groups}
    arrays |= {"scale": model.scale, "penalty_weights": model._penalty_weights}
    arrays["out_of_fold"] = model._out_of_fold
    if model.classes.dtype == object:
        header["classes"] = [describe_label(label) for label in model.classes]
    else:
        arrays["classes"] = model.classes
    arrays = {name: array for name, array in arrays.items() if array is not None}
    return header | {"arrays": list(arrays)}, arrays


def _rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray], functions: Functions) -> Model:
    metrics = [rebuild_metric(entry, functions) for entry in header["semimetrics"]]
    members = [Member(metrics[index], *rest) for index, *rest in header["members"]]
    covariates = header["covariates"]
    ensemble = Ensemble(members, {c["name"]: c["grid"] for c in covariates if c["grid"]})
    cases = Cases(
        {c["name"]: arrays[f"x/{i}"] for i, c in enumerate(covariates)},
        arrays["codes"],
        arrays["weights"],
        arrays.get("groups"),
        Classes.of(arrays["classes"])
        if "classes" in arrays
        else Classes(tuple(map(rebuild_label, header["classes"])), "|O"),
        tuple((c["name"], tuple(c["levels"])) for c in covariates if c["levels"]),
        tuple((c["name"], tuple(c["columns"])) for c in covariates if c.get("columns")),
        tuple(header["unpenalised"]),
        header["dtype"],
    )
    recipe = dict(header["recipe"])
    recipe["penalty"] = recipe["penalty"] and PENALTIES[recipe["penalty"][0]](recipe["penalty"][1])
    recipe["lambdas"] = recipe["lambdas"] and tuple(recipe["lambdas"])
    path = Path(*(arrays[f"path/{field.name}"] for field in fields(Path)))
    sound = path.coef[header["index"]].shape[-1] == len(arrays["scale"]) == len(members)
    sound &= all(
        a.shape == (len(cases.codes), len(ensemble.grids.get(name, [0])))
        for name, a in cases.x.items()
    )
    if not sound or not 0 <= cases.codes.min() <= cases.codes.max() < cases.n_classes:
        raise ValueError("its arrays do not fit together")
    criteria = {name[9:]: a for name, a in arrays.items() if name.startswith("criteria/")}
    return Model(
        path=path,
        scale=arrays["scale"],
        index=np.asarray(header["index"]),
        criteria=criteria,
        ensemble=ensemble,
        _cases=cases,
        _penalty_weights=arrays["penalty_weights"],
        _out_of_fold=arrays.get("out_of_fold"),
        _recipe=Recipe(**recipe),
        _chosen_by=header["chosen_by"],
    )
