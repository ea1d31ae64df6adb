"""A replacement for `jax.jit` that caches compiled programs on disk and limits those in memory.

Loading a stored program skips tracing as well as compilation, whereas JAX's persistent cache skips
only compilation.
"""

import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from fknn_jax._runtime import store
from fknn_jax._runtime.arrays import is_traced, to_numpy
from fknn_jax._runtime.forks import note_process
from fknn_jax._runtime.identity import program_key
from fknn_jax._runtime.interrupts import interruptibly, stop_if_cancelled
from fknn_jax._runtime.loops import is_differentiable
from fknn_jax._runtime.progress import announce_compiling
from fknn_jax._runtime.settings import full_precision, jit_is_off, program_settings, with_settings

R = TypeVar("R")

MAX_PROGRAMS = 192
"""The number of compiled programs kept in memory; the least recently used is dropped first.

Each program holds a hundred or more memory mappings, and Linux allows a process about 65,000, so a
much larger value can exhaust them. With a smaller one, programs are reloaded or recompiled more
often.
"""

CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Our loops are too short to split.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,  # We already compile in several threads.
}
"""The XLA options with which the library compiles all of its programs on a CPU."""
CompilerOption = tuple[str, Any]
"""The name and value of one XLA compiler option."""
NO_FUSION_EMITTERS: CompilerOption = "xla_cpu_use_fusion_emitters", False
"""An XLA option that cuts compilation time on a CPU by about a third.

In exchange, loops that read gathered rows take about five times as long to run. JAX 0.12
no longer has this option, nor any other that does the same.
"""
LOW_OPTIMISATION: CompilerOption = "xla_backend_optimization_level", 1
"""An XLA option that cuts compilation time on a CPU by about a quarter.

In exchange, the most complex loops run more slowly.
"""

_lock = threading.Lock()


def compiled(
    *options: CompilerOption, n_static: int = 0
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """A decorator like `jax.jit`, which also caches the compiled programs on disk.

    The function's first `n_static` arguments are static, and all arguments must be positional.
    `options` are extra XLA options, which apply on a CPU when the call is not traced.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @wraps(function)
        def call(*arguments: Any) -> R:
            note_process()
            stop_if_cancelled()
            leaves, structure = jax.tree.flatten(arguments[n_static:])
            # Reading `shape` and `dtype` from `aval` is many times faster than from a JAX array.
            abstract = [getattr(leaf, "aval", leaf) for leaf in leaves]
            signature = _Signature(
                function,
                arguments[:n_static],
                structure,
                tuple([getattr(leaf, "shape", ()) for leaf in abstract]),
                tuple([getattr(leaf, "dtype", type(leaf)) for leaf in abstract]),
                program_settings(),
                is_differentiable(),
                options,
            )
            with _lock:  # Two threads must get the same object, or both would compile.
                program = _program(signature, default_device())
            return program(leaves)

        return call

    return decorate


def default_device() -> jax.Device:
    """The device that JAX uses by default in this thread, respecting `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else _local_devices(chosen)[0]


@cache
def _local_devices(platform: str | None) -> list[jax.Device]:
    return jax.local_devices(backend=platform)


class _Signature(NamedTuple):
    """Everything about a call that determines its compiled program, apart from the device."""

    function: Callable[..., Any]
    static: tuple[Any, ...]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    settings: tuple[Any, ...]
    differentiable: bool
    options: tuple[CompilerOption, ...]


class _Program:
    """A JAX function specialised to one set of argument types, shapes and settings on one device.

    Its executable is loaded from disk or compiled on first use. It is called with the flattened
    leaves of the function's non-static arguments.
    """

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
                outside = jax.set_mesh(None)  # Only a mesh passed as an argument is used.
            except ValueError:  # The mesh cannot be unset under `jit`.
                return self.jitted(*leaves)
            with outside:
                return self(to_numpy(leaves))
        if not self._can_use_executable(leaves):
            return self.jitted(*leaves)
        if self.executable is None:
            with self.lock:
                self.executable = self.executable or self._load_or_compile(leaves)
        return self.executable(*leaves)

    def _can_use_executable(self, leaves: list[Any]) -> bool:
        """Whether the ahead-of-time compiled executable can run on `leaves`.

        It cannot if they are traced or on another device, or if `jit` is disabled.
        """
        if any(issubclass(kind, jax.core.Tracer) for kind in {*map(type, leaves)}) or jit_is_off():
            return False
        if len(_local_devices(None)) == 1 and self.device is _local_devices(None)[0]:
            return True
        return all(a.devices() == {self.device} for a in leaves if isinstance(a, jax.Array))

    def _load_or_compile(self, leaves: list[Any]) -> Callable[..., Any]:
        key = program_key(self.signature, self.device)
        content = store.load(key) if key else None
        if content:
            with suppress(Exception):  # A program that fails to load is compiled again.
                return _load(content, self.device)
        will_store = bool(key and store.folder())
        announce_compiling(will_store)
        lowered = self.jitted.lower(*leaves)
        options = options_for(self.device, *self.signature.options)
        executable = interruptibly(with_settings(partial(lowered.compile, options)))
        if key and will_store:
            with suppress(Exception):  # Not every backend can serialise.
                calls_lapack = "lapack" in lowered.as_text()
                content = pickle.dumps((calls_lapack, serialize(executable)))
                if jax.config.values["jax_compilation_cache_dir"]:
                    # A program from JAX's persistent cache is serialised without its kernels, and
                    # cannot run. This trial run then raises, so that the program is not stored.
                    jax.block_until_ready(_load(content, self.device)(*leaves))
                store.save(key, content)
        return executable


_program = lru_cache(maxsize=MAX_PROGRAMS)(_Program)


def options_for(device: jax.Device, *options: CompilerOption) -> dict[str, Any]:
    """The XLA options to compile with: on a CPU, the library's defaults plus `options`.

    Options that the installed compiler does not know are left out, and other devices get no
    options.
    """
    if device.platform != "cpu":
        return {}
    return dict(filter(_is_known, (*CPU_OPTIONS.items(), *options)))


@cache
def _is_known(option: CompilerOption) -> bool:
    """Whether the installed XLA accepts `option`, found by compiling an empty function with it."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _load(content: bytes, device: jax.Device) -> Callable[..., Any]:
    """Turn the bytes of a stored program back into an executable on `device`."""
    calls_lapack, (code, arguments, results) = pickle.loads(content)
    if calls_lapack:
        _link_lapack()
    return deserialize_and_load(code, arguments, results, device.client, [device])


@cache
def _link_lapack() -> None:
    """Make JAX link LAPACK, which it otherwise does only when it first lowers a call to LAPACK.

    A program loaded from disk is never lowered, and would crash if it called LAPACK before this.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
