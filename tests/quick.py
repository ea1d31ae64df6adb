"""Compiling without XLA's optimisation, for tests with large programs that run only a few times."""

import jax

from fknn_jax._runtime.compiling import NO_FUSION_EMITTERS, default_device, options_for

LEVEL = "xla_backend_optimization_level", 0


def quickly(function):
    """Return `jax.jit(function)` with XLA's optimisation turned off, so that it compiles faster."""
    return jax.jit(
        function, compiler_options=options_for(default_device(), NO_FUSION_EMITTERS, LEVEL)
    )


def quick_environment():
    """Return the environment variables that turn XLA's optimisation off in a subprocess."""
    known = options_for(default_device(), NO_FUSION_EMITTERS, LEVEL)
    flags = [
        f"--{name}={str(value).lower()}"
        for name, value in (NO_FUSION_EMITTERS, LEVEL)
        if name in known
    ]
    return {"XLA_FLAGS": " ".join(flags)}
