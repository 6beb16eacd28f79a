"""Solve one problem whose A is spread over several processes, none of which holds all of it.

Start one copy per process:  python several_processes.py HOST:PORT COUNT RANK
where HOST is the machine of rank 0. To try it on one machine, use 127.0.0.1.
"""

import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import NamedSharding, PartitionSpec

import qlasso_xp as qx

address, count, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address, count, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)

m, p = 8, 10_001
# Every device needs an equal share. Zero columns get no weight, so they make safe padding.
padded = p + -p % jax.device_count()


def local_columns(index):
    """Build one device's share: a cosine basis at points of [0, π]."""
    candidates = np.arange(padded)[index[1]]
    return np.cos(np.outer(np.arange(m), np.pi * candidates / (p - 1))) * (candidates < p)


mesh = jax.make_mesh((jax.device_count(),), ("candidates",))
sharding = NamedSharding(mesh, PartitionSpec(None, "candidates"))
A = jax.make_array_from_callback((m, padded), sharding, local_columns)
c = [(-1) ** (k // 2) / (k + 1) ** 0.5 for k in range(m)]

# Every process makes the same calls, with the same target and λ.
result = qx.solve(A, c, 0.1)
weights = process_allgather(result.weights, tiled=True)[:p]
print(result)
print("support:", np.flatnonzero(weights).tolist())
