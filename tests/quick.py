"""Compiling without optimisation, for large programs that run only a few times."""

import jax

from fknn_jax._runtime.compiling import PLAIN, default_device, options_for

LEVEL = "xla_backend_optimization_level", 0


def quickly(function):
    return jax.jit(function, compiler_options=options_for(default_device(), PLAIN, LEVEL))


def quick_environment():
    """The same for a whole process."""
    known = options_for(default_device(), PLAIN, LEVEL)
    flags = [f"--{name}={str(value).lower()}" for name, value in (PLAIN, LEVEL) if name in known]
    return {"XLA_FLAGS": " ".join(flags)}
