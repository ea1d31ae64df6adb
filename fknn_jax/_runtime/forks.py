"""A guard that raises an error, instead of hanging, when JAX is used in a forked process.

A forked child inherits JAX's state but not its threads, and would wait for them for ever.
"""

import os

_jax_process_ids: set[int] = set()
"""The ID of the process that has run the library's compiled code; empty until one has."""


def note_process() -> None:
    """Record that this process uses JAX, after checking that it is not a fork of one that did."""
    check_process()
    _jax_process_ids.add(os.getpid())


def check_process() -> None:
    """Raise a RuntimeError if this process was forked after the library had used JAX."""
    if _jax_process_ids and os.getpid() not in _jax_process_ids:
        raise RuntimeError(
            "JAX cannot compute in a fork of a process that has used it. Start workers with "
            'multiprocessing.get_context("spawn"), or use threads.'
        )
