"""The `Spectrum` semi-metric, which compares the magnitudes of curves' Fourier transforms."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import pad
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric, any_length, norm
from fknn_jax.semimetrics._linear import sample, sampling


@dataclass(frozen=True)
class Spectrum(SemiMetric):
    """The Euclidean distance between the magnitudes of two curves' discrete Fourier transforms.

    For curves of T points, the frequencies 1 to T // 2 are compared; the constant term is left out.
    The phases are ignored, so the distance does not depend on where a pattern occurs. Curves on an
    uneven grid are first interpolated onto an even one.

    Attributes:
        log: Whether to compare the logarithms of the magnitudes, which gives weak frequencies more
            influence. A thousandth of the curve's largest magnitude is added before the logarithm.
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
        magnitudes = _magnitudes(constants, values - values[:1])
        in_range = np.arange(len(magnitudes), dtype=np.int32)[:, None] < curves.length // 2
        magnitudes = jnp.where((magnitudes <= 2 * noise[None]) | ~in_range, 0, magnitudes)
        floored = magnitudes + 1e-3 * magnitudes.max(axis=0, keepdims=True) + 1e-15
        in_logs = constants["log"] > 0
        gain = jnp.where(in_logs, jnp.where(magnitudes > 0, 1 / floored, 0), 1) * in_range
        return Embedding(
            jnp.where(in_logs & in_range, jnp.log(floored), magnitudes), noise * norm(gain)
        )

    def __str__(self) -> str:
        return "Spectrum(log)" if self.log else "Spectrum"


def _chirps(length: int, rows: int) -> Constants:
    """Return the constants of Bluestein's algorithm for a Fourier transform of `length` points.

    The algorithm writes the transform as a convolution whose size depends only on the padded length
    `rows`, so curves of different lengths share a compiled program. "before" is the chirp that
    multiplies the curve, and "after" is the FFT of the convolution kernel. Keys that end in "_i"
    hold the imaginary parts.
    """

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
    """Return the Fourier magnitudes of each column at the frequencies 1, 2 and so on.

    They are computed by Bluestein's algorithm, which writes the transform as a convolution.
    `constants` holds its precomputed factors, from `_chirps`.
    """
    before, after = (
        lax.complex(constants[key], constants[f"{key}_i"]) for key in ("before", "after")
    )
    transformed = jnp.fft.fft(values.T.astype(before.dtype) * before[None], len(after))
    return jnp.abs(jnp.fft.ifft(transformed * after[None])[:, : len(values) // 2]).T
