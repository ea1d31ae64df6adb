"""The part of the HTML report that records how to repeat the fit: data, options and version."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fknn_jax._explanation.summary import describe, subsampling_lines
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.version import VERSION
from fknn_jax.io._assembly.paths import data_files

SPECIAL_FIELDS = "method", "penalty", "select", "share", "lambdas", "key", "automatic"
"""The fitting options (fields of `Recipe`) that the HTML report words separately, and so leaves out
of its general `name=value` list of the options that differ from their defaults."""


def training_record(
    model: Model, sources: Sequence[str | os.PathLike[str]], command: str
) -> list[str]:
    """Return lines that record how a model was made: data checksum, options, seed and version.

    `sources` are the files or folders that the data were read from. Without any, the checksum is
    of the training arrays. `command` is the command line that fitted the model, or "".
    """
    recipe, cases = training_of(model).recipe, training_of(model).all_cases
    if not sources:
        digest = hashlib.sha256()
        y, name = (
            (cases.response.values, "responses") if cases.response else (cases.codes, "class codes")
        )
        for values in (*(covariate.values for covariate in cases.x.values()), y):
            digest.update(np.ascontiguousarray(values).data)
        lines = [f"No file was named. SHA-256 of the curves and {name}: {digest.hexdigest()}"]
    else:
        lines = [_checksum_line(sources)]
    if command:
        lines.append(f"Command: {command}")
    members = f"{len(model.ensemble)} {'default' if recipe.automatic else 'given'} members"
    return [
        *lines,
        f"Model: {describe(model, 0, 'member')[0]}",
        *subsampling_lines(model),
        f"Options: {', '.join([members, *_settings(recipe, cases)])}",
        f"Seed: {recipe.seed}",
        f"Version: fknn_jax {VERSION}",
    ]


def _settings(recipe: Recipe, cases: Cases) -> list[str]:
    """List the options of a fit as text, such as "select=0.03", "screen=True" and "with groups"."""
    options: dict[str, Any] = {}
    if recipe.has_path:
        options["select"] = recipe.share if recipe.select == "share" else recipe.select
    if recipe.lambdas is not None:
        options["lambdas"] = tuple(recipe.lambdas.tolist())
    for field in fields(Recipe):
        if field.name not in SPECIAL_FIELDS and getattr(recipe, field.name) != field.default:
            options[field.name] = getattr(recipe, field.name)
    if cases.balanced:
        options["class_weight"] = "balanced"
    if cases.unpenalised:
        options["unpenalised"] = cases.unpenalised
    if cases.offset:
        options["offset"] = cases.offset
    settings = [f"{name}={value!r}" for name, value in options.items()]
    if cases.groups is not None:
        settings.append("with groups")
    if np.ptp(cases.weights) and not cases.balanced:
        settings.append("with weights")
    return settings


def _checksum_line(sources: Sequence[str | os.PathLike[str]]) -> str:
    """Return a line that names the data files or folders, with the SHA-256 of their contents.

    The files of a folder are hashed one after another, leaving out reports and saved models.
    """
    files, digest = [path for source in sources for path in data_files(source)], hashlib.sha256()
    for path in files:
        with open(path, "rb") as file:
            hashlib.file_digest(file, lambda: digest)
    if len(files) == 1:
        return f"File: {files[0].name}, with SHA-256 {digest.hexdigest()}"
    name = Path(os.path.commonpath([Path(source).resolve() for source in sources])).name
    return f"Files: {len(files)} in {name}, with SHA-256 {digest.hexdigest()} of their joined bytes"
