"""Compiling without optimisation, for large programs that run only a few times."""

import jax

from fknn_jax._runtime.compiling import NO_FUSION_EMITTERS, default_device, options_for

LEVEL = "xla_backend_optimization_level", 0


def quickly(function):
    return jax.jit(
        function, compiler_options=options_for(default_device(), NO_FUSION_EMITTERS, LEVEL)
    )


def quick_environment():
    """The same for a whole process."""
    known = options_for(default_device(), NO_FUSION_EMITTERS, LEVEL)
    flags = [
        f"--{name}={str(value).lower()}"
        for name, value in (NO_FUSION_EMITTERS, LEVEL)
        if name in known
    ]
    return {"XLA_FLAGS": " ".join(flags)}
