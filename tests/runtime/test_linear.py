import jax
import numpy as np
import pytest

from fknn_jax._runtime.linear import solve_positive


@pytest.mark.parametrize(("n", "size"), [(64, 64), (192, 64), (320, 128)])
def test_a_positive_system_is_solved_as_lapack_solves_it(n, size):
    rng = np.random.default_rng(n)
    x, right = rng.normal(size=(n, n // 2)), rng.normal(size=(n, 3))
    matrix = x @ x.T + 1e-3 * np.eye(n)
    with jax.enable_x64(True):
        found = jax.jit(solve_positive, static_argnums=2)(matrix, right, size)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-6)
