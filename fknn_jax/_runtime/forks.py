"""A forked process inherits JAX without its threads, and would wait for them for ever."""

import os

_computing: set[int] = set()
"""The process in which the library has run a program."""


def note_process() -> None:
    check_process()
    _computing.add(os.getpid())


def check_process() -> None:
    if _computing and os.getpid() not in _computing:
        raise RuntimeError(
            "JAX cannot compute in a fork of a process that has used it. Start workers with "
            'multiprocessing.get_context("spawn"), or use threads.'
        )
