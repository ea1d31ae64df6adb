"""Mapping a function over a leading axis that is sharded across the devices of a JAX mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

from fknn_jax._runtime.arrays import is_traced, pad, to_numpy, vmap_or_call
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.sizes import round_up


def n_devices(mesh: Mesh | None) -> int:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    return 1 if mesh is None else mesh.size


def gathered(tree: Any) -> Any:
    """Replicate on every device the traced arrays in `tree` that are explicitly sharded."""

    def gather(a: Any) -> Any:
        if not is_traced(a) or not any(jax.typeof(a).sharding.spec):
            return a
        return jax.sharding.reshard(a, jax.typeof(a).sharding.update(spec=PartitionSpec()))

    return jax.tree.map(gather, tree)


def map_on_mesh(
    function: Callable[..., Any], mapped: tuple[bool, ...], mesh: Mesh | None
) -> Callable[..., Any]:
    """Vectorise `function` like `jax.vmap`, and divide the batch among the devices of `mesh`.

    `mapped` says which arguments have a leading batch axis. Every device, and so every process,
    ends up with the whole result. If `mesh` is None, one device does all the work.
    """

    def call(*arguments: Any) -> Any:
        size = len(jax.tree.leaves(arguments[mapped.index(True)])[0])
        padded = round_up(size, n_devices(mesh))
        if mesh is not None:  # On the host, because one process cannot place another's arrays.
            arguments = to_numpy(arguments)
            arguments = tuple(
                jax.tree.map(lambda a: pad(a, padded, axis=0), argument) if split else argument
                for argument, split in zip(arguments, mapped, strict=True)
            )
        result = to_numpy(_map(function, mapped, mesh, *arguments))
        return jax.tree.map(lambda a: a[:size], result)

    return call


@compiled(n_static=3)
def _map(
    function: Callable[..., Any], mapped: tuple[bool, ...], mesh: Mesh | None, *whole: Any
) -> Any:
    def over_shard(*arguments: Any) -> Any:
        def one(element: dict[int, Any]) -> Any:
            return function(*(element.get(i, argument) for i, argument in enumerate(arguments)))

        return vmap_or_call(one, {i: arguments[i] for i, split in enumerate(mapped) if split})

    if mesh is None:
        return over_shard(*whole)
    if jax.sharding.get_abstract_mesh().empty:
        mesh = Mesh(mesh.devices.ravel(), ("devices",))
    axes = mesh.axis_names
    specs = tuple(PartitionSpec(axes) if split else PartitionSpec() for split in mapped)
    if mesh.explicit_axes:
        whole = tuple(map(jax.sharding.reshard, whole, specs))
    return jax.shard_map(
        lambda *arguments: jax.lax.all_gather(over_shard(*arguments), axes, tiled=True),
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec(),
        check_vma=False,
    )(*whole)
