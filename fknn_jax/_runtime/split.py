"""Cases that are split among the devices of a mesh, each of which holds only its share."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from fknn_jax._runtime.arrays import is_traced, pad
from fknn_jax._runtime.mesh import n_devices
from fknn_jax._runtime.settings import with_settings

AXIS = "cases"

Rows = Int[np.ndarray, " rows"]


@dataclass(frozen=True)
class Split:
    """Each device gets an equally long run of the `n` cases. Without a mesh, all are here.

    A process keeps the shares of its devices in one NumPy array, with the cases on the last axis.
    """

    n: int
    mesh: Mesh | None = None

    @property
    def size(self) -> int:
        return -(-self.n // n_devices(self.mesh))

    @cached_property
    def shares(self) -> dict[jax.Device, Rows]:
        """Of this process's devices."""
        assert self.mesh is not None
        return {
            device: np.arange(min(i * self.size, self.n), min((i + 1) * self.size, self.n))
            for i, device in enumerate(self.mesh.devices.flat)
            if device.process_index == jax.process_index()
        }

    @property
    def is_whole(self) -> bool:
        return self.mesh is None or len(self.shares) == n_devices(self.mesh)

    @property
    def fraction(self) -> float:
        """Of the cases, that are in this process."""
        return 1 if self.is_whole else len(self.shares) / n_devices(self.mesh)

    @property
    def rows(self) -> Rows | slice:
        """The cases of this process."""
        return slice(None) if self.is_whole else np.concatenate([*self.shares.values()])

    def map(self, function: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """On each share, with its device as the default."""
        if self.mesh is None:
            return function(np.arange(self.n))

        def on(device: jax.Device, rows: Rows) -> np.ndarray:
            with jax.default_device(device):
                return function(rows if len(rows) else np.arange(1))[..., : len(rows)]

        with ThreadPoolExecutor(len(self.shares)) as pool:
            jobs = [pool.submit(with_settings(lambda s=s: on(*s))) for s in self.shares.items()]  # type: ignore[misc]
            parts = [job.result() for job in jobs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def each(self, values: np.ndarray) -> np.ndarray:
        """The `values` of every process, stacked."""
        if self.is_whole:
            return values[None]
        assert self.mesh is not None
        flat, raw = _flat(self.mesh), np.frombuffer(values.tobytes(), np.uint8)  # No type is lost.
        with jax.set_mesh(None):
            stacked = jax.make_array_from_callback(
                (flat.size, len(raw)), NamedSharding(flat, PartitionSpec(AXIS)), lambda _: raw[None]
            )
            whole = jax.jit(_same, out_shardings=NamedSharding(flat, PartitionSpec()))(stacked)
        firsts = np.unique([d.process_index for d in flat.devices], return_index=True)[1]
        return np.asarray(whole)[firsts].view(values.dtype).reshape(len(firsts), *values.shape)

    def total(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_whole else self.each(values).sum(axis=0)

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """For all cases, in every process."""
        if self.is_whole:
            return values
        whole = np.zeros((*values.shape[:-1], self.n), values.dtype)
        whole[..., self.rows] = values
        return self.total(whole)

    def placed(self, values: np.ndarray) -> Array:
        """Transposed, as one array across the mesh. Rows of zeros fill up the last shares."""
        assert self.mesh is not None
        edges = np.cumsum([len(rows) for rows in self.shares.values()])
        parts = zip(np.split(values, edges[:-1], axis=-1), self.shares, strict=True)
        with jax.set_mesh(None):
            return jax.make_array_from_single_device_arrays(
                (self.size * self.mesh.size, *values.T.shape[1:]),
                NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)),
                [jax.device_put(pad(own, self.size, 0).T, device) for own, device in parts],
            )


def on_flat_mesh(array: Any) -> Array | None:
    """The same shards along `AXIS`, if each device has its own part of the first axis."""
    if is_traced(array) or not isinstance(array, jax.Array) or array.is_fully_replicated:
        return None
    places = array.sharding.devices_indices_map(array.shape)
    if array.sharding.shard_shape(array.shape)[0] * len(places) != len(array):
        return None
    mesh = Mesh(np.array(sorted(places, key=lambda device: places[device][0].start)), (AXIS,))
    shards = [shard.data for shard in array.addressable_shards]
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))
    return jax.make_array_from_single_device_arrays(array.shape, sharding, shards)


def _flat(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices.ravel(), (AXIS,))


def _same(array: Array) -> Array:
    return array
