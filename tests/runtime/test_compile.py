import gc
import weakref

import numpy as np

from fknn_jax._runtime.compiling import MAX_PROGRAMS, compiled
from tests.data import compilations


def test_old_programs_are_released():
    class Marker:
        pass

    @compiled(n_static=1)
    def identity(marker, x):
        return x

    identity(None, np.zeros(2))  # The first program of a process also tests the XLA options.
    marker = Marker()
    alive = weakref.ref(marker)
    with compilations() as seen:
        identity(marker, np.zeros(1))
        identity(marker, np.ones(1))
    assert len(seen) == 1
    del marker
    for size in range(MAX_PROGRAMS):
        identity(None, np.zeros(size))
    gc.collect()
    assert alive() is None
