"""Sharding the cases across the devices of a JAX mesh, and combining results across processes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from fknn_jax._runtime.arrays import is_traced, pad
from fknn_jax._runtime.mesh import n_devices
from fknn_jax._runtime.settings import with_settings
from fknn_jax._runtime.sizes import round_up

AXIS = "cases"
"""The name of the mesh axis along which the cases are sharded."""

Rows = Int[np.ndarray, " rows"]
"""An array of case indices."""


@dataclass(frozen=True)
class Split:
    """A division of `n` cases into consecutive shards, one for each device of `mesh`.

    Each process keeps the data of its devices' shards in one NumPy array, with the cases on the
    last axis. If `mesh` is None, this process has all the cases.
    """

    n: int
    mesh: Mesh | None = None

    @property
    def size(self) -> int:
        """The number of cases per device, rounded up. The last devices may have fewer."""
        devices = n_devices(self.mesh)
        return round_up(self.n, devices) // devices

    @cached_property
    def shards(self) -> dict[jax.Device, Rows]:
        """The indices of the cases assigned to each device of this process."""
        assert self.mesh is not None
        return {
            device: np.arange(min(i * self.size, self.n), min((i + 1) * self.size, self.n))
            for i, device in enumerate(self.mesh.devices.flat)
            if device.process_index == jax.process_index()
        }

    @property
    def is_whole(self) -> bool:
        """Whether this process has all the cases, so that no communication is needed."""
        return self.mesh is None or len(self.shards) == n_devices(self.mesh)

    @property
    def fraction(self) -> float:
        """The approximate fraction of all cases that this process has."""
        return 1 if self.is_whole else len(self.shards) / n_devices(self.mesh)

    @property
    def rows(self) -> Rows | slice:
        """The indices of the cases that this process has, or a full slice if it has them all."""
        return slice(None) if self.is_whole else np.concatenate([*self.shards.values()])

    def map(self, function: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """Call `function` with the indices of the cases on each local device, and join the results.

        Each call runs in a separate thread, with its device as JAX's default. The results are
        concatenated along the last axis.
        """
        if self.mesh is None:
            return function(np.arange(self.n))

        def on_device(device: jax.Device, rows: Rows) -> np.ndarray:
            with jax.default_device(device):
                # An empty shard computes case 0 and drops it, to get the shape of the result.
                return function(rows if len(rows) else np.arange(1))[..., : len(rows)]

        with ThreadPoolExecutor(len(self.shards)) as pool:
            tasks = [partial(on_device, device, rows) for device, rows in self.shards.items()]
            jobs = [pool.submit(with_settings(task)) for task in tasks]
            parts = [job.result() for job in jobs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def each(self, values: np.ndarray) -> np.ndarray:
        """Gather `values` from every process, and stack them along a new first axis."""
        if self.is_whole:
            return values[None]
        assert self.mesh is not None
        # The values travel as bytes, so that JAX does not round 64-bit types to 32 bits.
        flat, raw = _flat(self.mesh), np.frombuffer(values.tobytes(), np.uint8)
        with jax.set_mesh(None):
            stacked = jax.make_array_from_callback(
                (flat.size, len(raw)), NamedSharding(flat, PartitionSpec(AXIS)), lambda _: raw[None]
            )
            whole = jax.jit(_identity, out_shardings=NamedSharding(flat, PartitionSpec()))(stacked)
        first_devices = np.unique([d.process_index for d in flat.devices], return_index=True)[1]
        return (
            np.asarray(whole)[first_devices]
            .view(values.dtype)
            .reshape(len(first_devices), *values.shape)
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` across all processes."""
        return values if self.is_whole else self.each(values).sum(axis=0)

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Combine each process's `values` for its cases (last axis) into an array for all cases."""
        if self.is_whole:
            return values
        whole = np.zeros((*values.shape[:-1], self.n), values.dtype)
        whole[..., self.rows] = values
        return self.total(whole)

    def placed(self, values: np.ndarray) -> Array:
        """Turn this process's `values` into its part of one JAX array sharded across the mesh.

        The axes are reversed, so that the cases come first. Short shards are padded with rows of
        zeros.
        """
        assert self.mesh is not None
        edges = np.cumsum([len(rows) for rows in self.shards.values()])
        parts = zip(np.split(values, edges[:-1], axis=-1), self.shards, strict=True)
        with jax.set_mesh(None):
            return jax.make_array_from_single_device_arrays(
                (self.size * self.mesh.size, *values.T.shape[1:]),
                NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names)),
                [jax.device_put(pad(part, self.size, 0).T, device) for part, device in parts],
            )


def on_flat_mesh(array: Any) -> Array | None:
    """Return `array` on a one-axis mesh, without moving data, if it is sharded by rows.

    The result is None unless `array` is a concrete JAX array on several devices, each of which
    holds a different part of its first axis.
    """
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


def _identity(array: Array) -> Array:
    return array
