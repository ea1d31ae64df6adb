"""Saving and loading models. The format is described in docs/saving.md."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from fknn_jax._model.descriptions import CannotLoad, Functions
from fknn_jax._model.migrations import upgrade
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._model.schema import FORMAT, VERSION, decode, encode
from fknn_jax._neighbours.memory_estimate import check_job_memory
from fknn_jax._runtime.limits import TooLarge, check_memory
from fknn_jax._runtime.outputs import replacing


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to one file, which `load` can read.

    An existing file is replaced only once the new one is complete. The file contains the training
    curves and labels, so share it only as you would share those data.

    Args:
        model: The model, from `fit`, `fit_simple`, `fit_kernel` or `load`.
        path: The file to write. Its folder must exist.
    """
    header, arrays = encode(checked_model(model))
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("model.json", json.dumps(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def load(path: str | os.PathLike[str], *, functions: Functions | None = None) -> Model:
    """Read a model written by `save` in this or any earlier release. No code in the file is run.

    Args:
        path: The file to read.
        functions: A dict from name to function, for any `Feature` and `Custom` semi-metrics in the
            model. Your own subclasses are found automatically once they are defined; add one to
            this dict if several classes have its name.

    Returns:
        The saved model.

    Raises:
        ValueError: The file is damaged, is not a model file or comes from a newer release, or a
            function that the model needs is missing.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                check_memory(sum(entry.file_size for entry in archive.infolist()), str(path))
                header = json.loads(archive.read("model.json"))
                _check_version(header, path)
                arrays = {name: _read_array(archive, name) for name in header["arrays"]}
            upgrade(header, arrays)
            model = decode(header, arrays, functions or {})
            check_job_memory(model.ensemble, training_of(model).cases, copies=1, m=1)
            return model
        except (CannotLoad, TooLarge) as error:
            raise ValueError(str(error)) from None
        except Exception as error:  # zipfile, zlib, json and NumPy raise many different types.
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
        raise CannotLoad(
            f"{path} has format version {header['version']}, from a newer release of fknn_jax. "
            f"This one reads up to version {VERSION}; please upgrade."
        )
