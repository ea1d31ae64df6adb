"""`jax.jit` whose programs are kept on disk, and in a bounded number in memory.

A stored program skips tracing as well as compilation, which JAX's own cache does not. The bound is
there because each program holds a hundred or more memory mappings, of the 65,000 that Linux allows.
"""

import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from fknn_jax._runtime import store
from fknn_jax._runtime.arrays import is_traced, to_numpy
from fknn_jax._runtime.forks import note_process
from fknn_jax._runtime.identity import program_key
from fknn_jax._runtime.loops import is_differentiable
from fknn_jax._runtime.progress import announce_compiling
from fknn_jax._runtime.settings import full_precision, jit_is_off, program_settings

R = TypeVar("R")

MOST_PROGRAMS = 192

CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Our loops are too short to split.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,  # Our threads compile side by side already.
}
Shortcut = tuple[str, Any]
NO_FUSION_EMITTERS: Shortcut = "xla_cpu_use_fusion_emitters", False
"""A third less to compile. Loops that read gathered rows then run five times as long."""
LOW_OPTIMISATION: Shortcut = "xla_backend_optimization_level", 1
"""A quarter less to compile. Only the most involved loops run slower."""

_lock = threading.Lock()


def compiled(
    *shortcuts: Shortcut, n_static: int = 0
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Compile a function whose first `n_static` arguments are static."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @wraps(function)
        def call(*arguments: Any) -> R:
            note_process()
            leaves, structure = jax.tree.flatten(arguments[n_static:])
            # A JAX array's own `shape` and `dtype` are properties, and many times as slow.
            described = [getattr(leaf, "aval", leaf) for leaf in leaves]
            signature = _Signature(
                function,
                arguments[:n_static],
                structure,
                tuple([getattr(leaf, "shape", ()) for leaf in described]),
                tuple([getattr(leaf, "dtype", type(leaf)) for leaf in described]),
                program_settings(),
                is_differentiable(),
                shortcuts,
            )
            with _lock:  # Two threads must get the same object, or both would compile.
                program = _program(signature, default_device())
            return program(leaves)

        return call

    return decorate


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else _local_devices(chosen)[0]


@cache
def _local_devices(platform: str | None) -> list[jax.Device]:
    return jax.local_devices(backend=platform)


class _Signature(NamedTuple):
    function: Callable[..., Any]
    static: tuple[Any, ...]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    settings: tuple[Any, ...]
    differentiable: bool
    shortcuts: tuple[Shortcut, ...]


class _Program:
    """One function for one signature. It takes the leaves of its arguments."""

    def __init__(self, signature: _Signature, device: jax.Device) -> None:
        def flat(*leaves: Any) -> Any:
            with full_precision():
                return signature.function(*signature.static, *signature.structure.unflatten(leaves))

        flat.__name__ = signature.function.__name__
        self.signature, self.device, self.jitted = signature, device, jax.jit(flat)
        self.executable: Callable[..., Any] | None = None
        self.lock = threading.Lock()

    def __call__(self, leaves: list[Any]) -> Any:
        if not jax.sharding.get_abstract_mesh().empty and not is_traced(leaves):
            try:
                outside = jax.set_mesh(None)  # Only a mesh that is passed splits our work.
            except ValueError:  # Under `jit`.
                return self.jitted(*leaves)
            with outside:
                return self(to_numpy(leaves))
        if not self._runs_here(leaves):
            return self.jitted(*leaves)
        if self.executable is None:
            with self.lock:
                self.executable = self.executable or self._load_or_compile(leaves)
        return self.executable(*leaves)

    def _runs_here(self, leaves: list[Any]) -> bool:
        if any(issubclass(kind, jax.core.Tracer) for kind in {*map(type, leaves)}) or jit_is_off():
            return False
        if len(_local_devices(None)) == 1 and self.device is _local_devices(None)[0]:
            return True
        return all(a.devices() == {self.device} for a in leaves if isinstance(a, jax.Array))

    def _load_or_compile(self, leaves: list[Any]) -> Callable[..., Any]:
        key = program_key(self.signature, self.device)
        if key and (content := store.fetch(key)):
            with suppress(Exception):  # Whatever is wrong with it, compiling mends.
                return _load(content, self.device)
        announce_compiling(kept := bool(key and store.folder()))
        lowered = self.jitted.lower(*leaves)
        executable = lowered.compile(options_for(self.device, *self.signature.shortcuts))
        if key and kept:
            with suppress(Exception):  # Not every backend can serialise.
                content = pickle.dumps(("lapack" in lowered.as_text(), serialize(executable)))
                if jax.config.values["jax_compilation_cache_dir"]:
                    # What came from that cache is serialised without its kernels, and cannot run.
                    jax.block_until_ready(_load(content, self.device)(*leaves))
                store.keep(key, content)
        return executable


_program = lru_cache(maxsize=MOST_PROGRAMS)(_Program)


def options_for(device: jax.Device, *shortcuts: Shortcut) -> dict[str, Any]:
    """Ours if this is a CPU, as far as its compiler knows them."""
    if device.platform != "cpu":
        return {}
    return dict(filter(_is_known, (*CPU_OPTIONS.items(), *shortcuts)))


@cache
def _is_known(option: Shortcut) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _load(content: bytes, device: jax.Device) -> Callable[..., Any]:
    calls_lapack, (code, arguments, results) = pickle.loads(content)
    if calls_lapack:
        _link_lapack()
    return deserialize_and_load(code, arguments, results, device.client, [device])


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A loaded program would crash before."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
