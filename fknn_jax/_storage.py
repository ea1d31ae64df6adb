"""Saving and loading models. The format is described in docs/saving.md."""

import datetime
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from pathlib import Path as FilePath
from typing import Any

import numpy as np

from fknn_jax import semimetrics
from fknn_jax._cases import Cases
from fknn_jax._ensemble import Ensemble, Member
from fknn_jax._labels import Classes
from fknn_jax._limits import check_memory
from fknn_jax._logit.path import Path
from fknn_jax._logit.penalties import Cats, ClassLasso, Lasso
from fknn_jax._model import Model, Recipe
from fknn_jax._predict import check_model
from fknn_jax.semimetrics._custom import UserFunction

FORMAT = "fknn_jax model"
VERSION = 1
PENALTIES = {kind.__name__: kind for kind in (Lasso, ClassLasso, Cats)}
KINDS = {name: getattr(semimetrics, name) for name in semimetrics.__all__ if name != "SemiMetric"}
TIMES: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date}

Functions = Mapping[str, Callable[..., Any]]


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
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                arrays = {
                    n[:-4]: np.load(io.BytesIO(archive.read(n)), allow_pickle=False) for n in names
                }
            return _rebuild(header, arrays, functions or {})
        except _Refusal as error:
            raise ValueError(str(error)) from None
        except (
            zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError,
            LookupError, TypeError, ValueError, AttributeError,
        ) as error:  # fmt: skip
            raise ValueError(
                f"{path} is truncated, damaged or not a fknn_jax model ({error})"
            ) from error


class _Refusal(Exception):
    """A sound file that cannot be opened as it is."""


def _check_version(header: dict[str, Any], path: Any) -> None:
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise _Refusal(
            f"{path} has format version {header['version']}, from a newer release of fknn_jax. "
            f"This one reads up to version {VERSION}; please upgrade."
        )


def _describe(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    cases, ensemble, penalty = model._cases, model.ensemble, model.penalty
    metrics = {
        metric: i for i, metric in enumerate(dict.fromkeys(m.semimetric for m in ensemble.members))
    }
    functions: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "semimetrics": [_describe_metric(metric, functions) for metric in metrics],
        "members": [
            [metrics[m.semimetric], m.k, m.derivative, m.centred, m.covariate, m.kernel]
            for m in ensemble.members
        ],
        "covariates": [
            {"name": name, "grid": ensemble.grids.get(name), "levels": dict(cases.levels).get(name)}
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
        header["classes"] = [_describe_label(label) for label in model.classes]
    else:
        arrays["classes"] = model.classes
    return header, {name: array for name, array in arrays.items() if array is not None}


def _rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray], functions: Functions) -> Model:
    metrics = [_rebuild_metric(entry, functions) for entry in header["semimetrics"]]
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
        else Classes(tuple(map(_rebuild_label, header["classes"])), "|O"),
        tuple((c["name"], tuple(c["levels"])) for c in covariates if c["levels"]),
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
        ensemble, path, arrays["scale"], np.asarray(header["index"]), criteria, cases,
        arrays["penalty_weights"], arrays.get("out_of_fold"), Recipe(**recipe), header["chosen_by"],
    )  # fmt: skip


def _describe_metric(metric: semimetrics.SemiMetric, functions: dict[str, Any]) -> dict[str, Any]:
    kind = type(metric).__name__
    if KINDS.get(kind) is not type(metric):
        raise TypeError(
            f"cannot save the semi-metric {kind}; wrap your function in Feature or Custom"
        )
    settings = {field.name: getattr(metric, field.name) for field in fields(metric)}
    if isinstance(metric, UserFunction):
        if functions.setdefault(metric.name, settings.pop("function")) != metric.function:
            raise ValueError(
                f"two different functions are called {metric.name!r}; give each a name="
            )
    if "on" in settings:
        settings["on"] = _describe_metric(settings["on"], functions)
    return {"kind": kind, **settings}


def _rebuild_metric(entry: dict[str, Any], functions: Functions) -> semimetrics.SemiMetric:
    settings = dict(entry)
    if entry["kind"] not in KINDS:
        raise _Refusal(f"the semi-metric {entry['kind']!r} is from a newer release; please upgrade")
    kind = KINDS[settings.pop("kind")]
    if issubclass(kind, UserFunction):
        if (name := settings["name"]) not in functions:
            raise _Refusal(
                f"the model uses your function {name!r}, and files hold no code; "
                f"pass functions={{{name!r}: ...}} to load"
            )
        settings["function"] = functions[name]
    if "on" in settings:
        settings["on"] = _rebuild_metric(settings["on"], functions)
    return kind(**settings)


def _describe_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) in (str, int, float, bool):
        return label
    if isinstance(label, tuple):
        return [_describe_label(part) for part in label]
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for name, kind in TIMES.items():
        if isinstance(label, kind):
            return {name: label.isoformat()}
    raise TypeError(
        f"cannot save labels of type {type(label).__name__} without pickle; fit with text or numbers"
    )


def _rebuild_label(entry: Any) -> Any:
    if isinstance(entry, dict):
        [(name, text)] = entry.items()
        return bytes.fromhex(text) if name == "bytes" else TIMES[name].fromisoformat(text)
    return tuple(map(_rebuild_label, entry)) if isinstance(entry, list) else entry
