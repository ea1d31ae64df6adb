"""Saving and loading models. The format is described in docs/saving.md."""

import json
import os
import shutil
import uuid
import zipfile
from collections import OrderedDict
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path as FilePath
from typing import Any

import numpy as np

from fknn_jax._ensemble.members import Ensemble, Member, distance_key
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariate, Covariates, are_stretched
from fknn_jax._inputs.labels import Classes
from fknn_jax._inputs.recordings import DURATION
from fknn_jax._logit.records import Path
from fknn_jax._model.descriptions import Functions, Refusal, describe, rebuild
from fknn_jax._model.model import Model, Origin, Population, Recipe, training_of
from fknn_jax._neighbours.budget import check_job_memory
from fknn_jax._runtime.limits import TooLarge, check_memory

FORMAT = "fknn_jax model"
VERSION = 4
MOST_DERIVATIVES = 1000


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model to one file, which is replaced only once the new one is complete.

    The file contains the training curves and labels: share it only as you would share those.
    """
    header, arrays = _describe(model)
    target = FilePath(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():  # Before any curve is written.
                _inherit_access(target, draft)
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


def _inherit_access(old: FilePath, new: FilePath) -> None:
    shutil.copymode(old, new)
    with suppress(OSError, AttributeError):  # Only root can give a file away.
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)


def load(path: str | os.PathLike[str], *, functions: Functions | None = None) -> Model:
    """Read a model written by `save` in this or any earlier release. No code is run from it.

    Args:
        path: The file.
        functions: The functions of any `Feature` and `Custom` semi-metrics, by their names. Your
            own subclasses are found once they are defined; list one here if its name is ambiguous.

    Raises:
        ValueError: The file is damaged, foreign or from a newer release, or a function is missing.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                check_memory(sum(entry.file_size for entry in archive.infolist()), str(path))
                header = json.loads(archive.read("model.json"))
                _check_version(header, path)
                arrays = {name: _read_array(archive, name) for name in header["arrays"]}
            return _rebuild(_upgraded(header), arrays, functions or {})
        except (Refusal, TooLarge) as error:
            raise ValueError(str(error)) from None
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own.
            raise ValueError(
                f"{path} is truncated, damaged or not a fknn_jax model ({error})"
            ) from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        if entry.read(1):  # Reaching the end also verifies the checksum.
            raise ValueError(f"{name} is longer than its header says")
    return array


def _check_version(header: dict[str, Any], path: Any) -> None:
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise Refusal(
            f"{path} has format version {header['version']}, from a newer release of fknn_jax. "
            f"This one reads up to version {VERSION}; please upgrade."
        )


def _upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had only built-in classes, with their fields beside their names."""

    def instance(kind: str, on: Any = None, **settings: Any) -> dict[str, Any]:
        nested = {"on": instance(**on)} if on else {}
        return {"kind": kind, "module": None, "fields": settings | nested}

    if header["version"] == 1:
        header["semimetrics"] = [instance(**entry) for entry in header["semimetrics"]]
        if penalty := header["recipe"]["penalty"]:
            header["recipe"]["penalty"] = instance(penalty[0], ridge=penalty[1])
    return header


def _describe(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    origin = training_of(model)
    cases, ensemble = origin.all_cases, model.ensemble
    metrics = {
        metric: i for i, metric in enumerate(dict.fromkeys(m.semimetric for m in ensemble.members))
    }
    functions: dict[str, Any] = {}
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "semimetrics": [describe(metric, functions) for metric in metrics],
        "members": [
            [
                metrics[m.semimetric],
                m.k,
                m.derivative,
                m.centred,
                m.covariate,
                m.kernel,
                m.smoothing,
                m.scatter,
            ]
            for m in ensemble.members
        ],
        "covariates": [
            {"name": name, "grid": own.grid, "levels": own.levels, "columns": own.columns}
            for name, own in cases.x.items()
        ],
        "stretched": are_stretched(cases.x),
        "unpenalised": cases.unpenalised,
        "dtype": cases.dtype,
        "recipe": {name: describe(value, functions) for name, value in vars(origin.recipe).items()},
        "index": int(model.index),
        "chosen_by": origin.chosen_by,
        "weak_signal": origin.weak_signal,
        "offset": cases.offset,
        "balanced": cases.balanced,
    }
    arrays = {f"x/{i}": own.values for i, own in enumerate(cases.x.values())}
    arrays |= {f"path/{field.name}": getattr(model.path, field.name) for field in fields(Path)}
    arrays |= {f"criteria/{name}": curve for name, curve in model.criteria.items()}
    arrays |= {"codes": cases.codes, "weights": cases.weights, "groups": cases.groups}
    arrays |= {"scale": model.scale, "penalty_weights": origin.penalty_weights}
    arrays["out_of_fold"] = origin.out_of_fold
    if origin.population:
        places = {distance_key(member): i for i, member in enumerate(ensemble.members)}
        header["shortlist"], arrays["voters"] = origin.population.members, origin.population.voters
        arrays |= {f"slopes/{places[key]}": a for key, a in (origin.cases.slopes or {}).items()}
    if model.classes.dtype == object:
        header["classes"] = [describe(label, functions) for label in model.classes]
    else:
        arrays["classes"] = model.classes
    arrays = {name: array for name, array in arrays.items() if array is not None}
    return header | {"arrays": list(arrays)}, arrays


def _rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray], functions: Functions) -> Model:
    metrics = [rebuild(entry, functions) for entry in header["semimetrics"]]
    members = [Member(metrics[index], *rest) for index, *rest in header["members"]]
    x = {
        entry["name"]: Covariate(
            arrays[f"x/{i}"],
            **{key: rebuild(entry.get(key), {}) for key in ("grid", "levels", "columns")},
            is_duration=header.get("stretched", False) and entry["name"] == DURATION,
        )
        for i, entry in enumerate(header["covariates"])
    }
    ensemble = Ensemble(members, {name: own.grid for name, own in x.items() if own.grid})
    order = (*ensemble.covariates, *x) if header["version"] == 1 else x
    cases = Cases(
        Covariates((name, x[name]) for name in order),
        arrays["codes"],
        arrays["weights"],
        arrays.get("groups"),
        Classes.of(arrays["classes"])
        if "classes" in arrays
        else Classes(rebuild(header["classes"], functions), "|O"),
        header["dtype"],
        tuple(header["unpenalised"]),
        header.get("offset"),
        balanced=header.get("balanced", False),
    )
    recipe = Recipe(**{name: rebuild(value, functions) for name, value in header["recipe"].items()})
    path = Path(*(arrays[f"path/{field.name}"] for field in fields(Path)))
    sound = path.coef[header["index"]].shape[-1] == len(arrays["scale"]) == len(members)
    sound &= all(
        own.values.shape == (len(cases), len(own.grid or [0]))
        for name, own in x.items()
        if name != cases.offset
    )
    sound &= all(m.k <= len(cases) and m.derivative <= MOST_DERIVATIVES for m in members)
    if not sound or not 0 <= cases.codes.min() <= cases.codes.max() < cases.n_classes:
        raise ValueError("its arrays do not fit together")
    population = None
    if "voters" in arrays:
        population = Population(cases, arrays["voters"], tuple(header["shortlist"]))
        slopes = OrderedDict(
            (distance_key(members[int(name[7:])]), array)
            for name, array in arrays.items()
            if name.startswith("slopes/")
        )
        cases = replace(cases.sample(population.voters), slopes=slopes)
    check_job_memory(ensemble, cases, copies=1, m=1)
    criteria = {name[9:]: a for name, a in arrays.items() if name.startswith("criteria/")}
    origin = Origin(
        cases,
        arrays["penalty_weights"],
        recipe,
        arrays.get("out_of_fold"),
        header["chosen_by"],
        header.get("weak_signal", False),
        population,
    )
    return Model(path, arrays["scale"], np.asarray(header["index"]), criteria, origin, ensemble)
