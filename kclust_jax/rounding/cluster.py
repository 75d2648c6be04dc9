"""Keeping the processes of a cluster in step."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "repetitions"


def placed(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
    """`array` on the devices. Each process gives the parts that its own devices hold."""
    if sharding.is_fully_addressable:
        return jax.device_put(array, sharding)
    parts = sharding.addressable_devices_indices_map(array.shape)
    shards = [jax.device_put(array[part], device) for device, part in parts.items()]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, shards)


def _same(array: jax.Array) -> jax.Array:
    return array


def gathered(mesh: Mesh, words: np.ndarray) -> np.ndarray:
    """The uint32 `words` (count,) of each device's process, as (devices, count)."""
    rows = np.tile(words, (mesh.size, 1))
    if not mesh.is_multi_process:
        return rows
    with jax.set_mesh(mesh):
        gather = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))
        return jax.device_get(gather(placed(rows, NamedSharding(mesh, PartitionSpec(AXIS)))))


def _digest(value: Any) -> np.ndarray:
    digest = hashlib.blake2b(digest_size=8)
    for leaf in jax.tree.leaves(value):
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(repr(leaf).encode() if array.dtype == object else array.tobytes())
    return np.frombuffer(digest.digest(), dtype=np.uint32)


def require_agreement(mesh: Mesh, **values: Any) -> None:
    """Raise in every process of `mesh` unless they all hold the same `values`.

    What is exchanged has one size whatever the values are, so processes that differ still meet.
    """
    if not mesh.is_multi_process:
        return
    digests = gathered(mesh, _digest(values))
    differs = (digests != digests[0]).any(axis=1)
    if differs.any():
        ranks = np.array([device.process_index for device in mesh.devices.flat])
        raise ValueError(
            f"processes {ranks[0]} and {ranks[differs][0]} disagree on {' or '.join(values)}. "
            "Every process must make the same calls with the same arguments: compute y in one, "
            "and load it from a file in all"
        )
