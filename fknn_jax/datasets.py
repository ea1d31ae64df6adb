"""Simulated data, for trying the library."""

from typing import Any

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.keys import seed_of

__all__ = ["simulate_cell_chip"]


def simulate_cell_chip(
    key: Any = 0,
) -> tuple[Float[np.ndarray, "120 2 89"], np.ndarray, Float[np.ndarray, " 89"]]:
    """A simulation of the paper's cell chip experiment. These are not measurements.

    Two sensors, ISFET and IDES, watch living cells for 531 minutes, and are scaled to 100 near
    minute 170. In 57 of the 120 runs paracetamol arrives at about minute 220: the ISFET signal
    drops, and the IDES signal dips and partly recovers. From about minute 400 a detergent removes
    the cells in all runs. The classes differ only between those two times.

    Args:
        key: A JAX key or an integer.

    Returns:
        Curves of shape (120, 2, 89), labels "control" and "paracetamol", and the grid in minutes.
        They match `presets.cell_chip()`.
    """
    rng = np.random.default_rng(seed_of(key))
    minutes = 3.12 + 6 * np.arange(89)
    treated = rng.permutation(120) < 57

    def per_run(mean: float, sd: float, sensors: int = 1) -> np.ndarray:
        return rng.normal(mean, sd, (120, sensors, 1))

    def switch(at: np.ndarray, over: float) -> np.ndarray:
        return (1 + np.tanh((minutes - at) / over)) / 2

    arrival = per_run(226, 3)
    since = np.maximum(minutes - arrival, 0)
    shapes = np.concatenate(
        [1 - 0.4 * (1 - np.exp(-since / 90)), 0.8 * np.exp(-since / 60) + 0.1], axis=1
    )
    dose = treated[:, None, None] * per_run(7, 2, sensors=2)
    response = -(dose + per_run(0, 1.2, sensors=2)) * shapes * switch(arrival, 6)

    settling = per_run(0, 7, sensors=2) * np.exp(-minutes / 60)
    drift = per_run(0, 0.025, sensors=2) * minutes + rng.normal(0, 0.35, (120, 2, 89)).cumsum(
        axis=2
    )
    alive = settling + drift + response
    alive += 100 - alive[:, :, [28]]
    removed = switch(per_run(404, 3), 7)
    x = (
        (1 - removed) * alive
        + removed * per_run(15, 5, sensors=2)
        + rng.normal(0, 0.3, alive.shape)
    )
    return x, np.where(treated, "paracetamol", "control"), minutes
