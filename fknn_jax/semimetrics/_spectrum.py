"""Comparing the sizes of the waves in a curve."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import (
    pad,
)
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric, any_length, norm
from fknn_jax.semimetrics._linear import sample, sampling


@dataclass(frozen=True)
class Spectrum(SemiMetric):
    """The Euclidean distance between Fourier magnitudes, which ignores where things happen.

    The constant term is left out. With `log`, the logarithms of the magnitudes are compared, after
    adding a thousandth of the curve's largest. An uneven grid is first made even.
    """

    log: bool = False

    def __post_init__(self) -> None:
        self._set(log=bool(self.log))

    def constants_on(self, grid: Grid) -> Constants:
        if len(grid) < 2:
            raise ValueError("a spectrum needs curves of at least two points")
        even = np.linspace(grid.points[0], grid.points[-1], len(grid))
        points = sampling(grid, even, np.ones(len(grid)))
        points = {key: pad(a, grid.rows, 0) for key, a in points.items()}
        return points | _chirps(len(grid), grid.rows) | {"log": np.array(float(self.log))}

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        values, noise = sample(constants, curves)
        size = _magnitudes(constants, values - values[:1])
        real = np.arange(len(size), dtype=np.int32)[:, None] < curves.length // 2
        size = jnp.where((size <= 2 * noise[None]) | ~real, 0, size)
        floored = size + 1e-3 * size.max(axis=0, keepdims=True) + 1e-15
        in_logs = constants["log"] > 0
        gain = jnp.where(in_logs, jnp.where(size > 0, 1 / floored, 0), 1) * real
        return Embedding(jnp.where(in_logs & real, jnp.log(floored), size), noise * norm(gain))

    def __str__(self) -> str:
        return "Spectrum(log)" if self.log else "Spectrum"


def _chirps(length: int, rows: int) -> Constants:
    """Bluestein's transform: one of any length, as a convolution of a standard length."""

    def chirp(index: Int[np.ndarray, " size"]) -> np.ndarray:
        return np.exp(1j * np.pi * (index**2 % (2 * length)) / length)

    before = pad(chirp(np.arange(length)).conj(), rows, 0)
    after = np.fft.fft(np.roll(chirp(np.arange(-rows, rows // 2) + 2), -rows + 1))
    return {
        "before": before.real,
        "before_i": before.imag,
        "after": after.real,
        "after_i": after.imag,
    }


def _magnitudes(constants: Constants, values: Float[Array, "T n"]) -> Float[Array, "T/2 n"]:
    """Of the frequencies 1, 2, …"""
    before, after = (
        lax.complex(constants[key], constants[f"{key}_i"]) for key in ("before", "after")
    )
    waves = jnp.fft.fft(values.T.astype(before.dtype) * before[None], len(after))
    return jnp.abs(jnp.fft.ifft(waves * after[None])[:, : len(values) // 2]).T
