"""Simulated data for trying out the library."""

from typing import Any

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.keys import seed_of

__all__ = ["simulate_cell_chip"]


def simulate_cell_chip(
    key: Any = 0,
) -> tuple[Float[np.ndarray, "120 2 89"], np.ndarray, Float[np.ndarray, " 89"]]:
    """Simulate the cell chip experiment of Fuchs, Pößnecker and Tutz. These are not measurements.

    Two sensors, ISFET and IDES, record living cells for 531 minutes, and their signals are set to
    100 near minute 170. In 57 of the 120 runs, paracetamol is added at about minute 220: the ISFET
    signal drops, and the IDES signal dips and partly recovers. From about minute 400, a detergent
    removes the cells in all runs. The two classes differ only between those two times.

    Args:
        key: A JAX key or an integer seed.

    Returns:
        The curves, of shape (120 runs, 2 sensors, 89 points); the labels, "control" or
        "paracetamol"; and the grid in minutes, which is the one that `presets.cell_chip()` uses.
    """
    rng = np.random.default_rng(seed_of(key))
    minutes = 3.12 + 6 * np.arange(89)
    treated = rng.permutation(120) < 57

    def draw_per_run(mean: float, sd: float, sensors: int = 1) -> np.ndarray:
        return rng.normal(mean, sd, (120, sensors, 1))

    def smooth_step(centre: np.ndarray, width: float) -> np.ndarray:
        return (1 + np.tanh((minutes - centre) / width)) / 2

    arrival = draw_per_run(226, 3)
    since_arrival = np.maximum(minutes - arrival, 0)
    shapes = np.concatenate(
        [1 - 0.4 * (1 - np.exp(-since_arrival / 90)), 0.8 * np.exp(-since_arrival / 60) + 0.1],
        axis=1,
    )
    dose = treated[:, None, None] * draw_per_run(7, 2, sensors=2)
    response = -(dose + draw_per_run(0, 1.2, sensors=2)) * shapes * smooth_step(arrival, 6)

    settling = draw_per_run(0, 7, sensors=2) * np.exp(-minutes / 60)
    trend = draw_per_run(0, 0.025, sensors=2) * minutes
    random_walk = rng.normal(0, 0.35, (120, 2, 89)).cumsum(axis=2)
    drift = trend + random_walk
    living_signal = settling + drift + response
    living_signal += 100 - living_signal[:, :, [28]]  # Point 28 is at minute 171.
    removed = smooth_step(draw_per_run(404, 3), 7)
    x = (
        (1 - removed) * living_signal
        + removed * draw_per_run(15, 5, sensors=2)
        + rng.normal(0, 0.3, living_signal.shape)
    )
    return x, np.where(treated, "paracetamol", "control"), minutes
