"""Choose 40 of four million candidates that exist only on the workers of a Dask cluster.

It needs dask and distributed.
"""

import dask.array
from distributed import Client, LocalCluster

import qlasso_xp as qx

if __name__ == "__main__":
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    # For a real cluster, this line is `with Client("tcp://scheduler:8786"):`.
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        rows = dask.array.random.default_rng(0).standard_normal((4_000_000, 8), chunks=(250_000, 8))
        print(qx.optimal_design(qx.stream(rows), 40, target="D", prior_cov=None))
