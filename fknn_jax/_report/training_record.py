"""What a reader needs to repeat a fit."""

import hashlib
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fknn_jax._explanation.summary import describe, sampling
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.version import VERSION
from fknn_jax.io._assembly.paths import without_results

UNLISTED = "method", "penalty", "select", "share", "lambdas", "key", "automatic"


def origin_lines(model: Model, source: str | os.PathLike[str] | None, command: str) -> list[str]:
    recipe, cases = training_of(model).recipe, training_of(model).all_cases
    if source is None:
        digest = hashlib.sha256()
        for values in (*(own.values for own in cases.x.values()), cases.codes):
            digest.update(np.ascontiguousarray(values).data)
        lines = [f"No file was named. SHA-256 of the curves and class codes: {digest.hexdigest()}"]
    else:
        lines = [_files(source)]
    options: dict[str, Any] = {
        "select": recipe.share if recipe.select == "share" else recipe.select
    }
    options = options if recipe.method == "logit" else {}
    options |= {} if recipe.lambdas is None else {"lambdas": tuple(recipe.lambdas.tolist())}
    options |= {
        field.name: getattr(recipe, field.name)
        for field in fields(Recipe)
        if field.name not in UNLISTED and getattr(recipe, field.name) != field.default
    }
    options |= {"class_weight": "balanced"} if cases.balanced else {}
    options |= {"unpenalised": cases.unpenalised} if cases.unpenalised else {}
    options |= {"offset": cases.offset} if cases.offset else {}
    settings = [f"{name}={value!r}" for name, value in options.items()]
    settings += ["with groups"] * (cases.groups is not None)
    settings += ["with weights"] * bool(np.ptp(cases.weights) and not cases.balanced)
    members = f"{len(model.ensemble)} {'default' if recipe.automatic else 'given'} members"
    return [
        *lines,
        *[f"Command: {command}"] * bool(command),
        f"Model: {describe(model, 0, 'member')[0]}",
        *sampling(model),
        f"Options: {', '.join([members, *settings])}",
        f"Seed: {recipe.seed}",
        f"Version: fknn_jax {VERSION}",
    ]


def _files(source: str | os.PathLike[str]) -> str:
    files, digest = without_results(source), hashlib.sha256()
    for path in files:
        with open(path, "rb") as file:
            hashlib.file_digest(file, lambda: digest)
    if len(files) == 1:
        return f"File: {files[0].name}, with SHA-256 {digest.hexdigest()}"
    name = Path(source).resolve().name
    return f"Files: {len(files)} in {name}, with SHA-256 {digest.hexdigest()} of all in turn"
