"""`model_design` against the numbers of draws and settings, with its compilation."""

import tracemalloc
from argparse import Namespace
from functools import partial

import jax.numpy as jnp
import numpy as np

import qlasso_xp as qx

from .measure import header, once, row


def response(dose, theta):
    return theta[0] + theta[1] / (1 + jnp.exp((theta[2] - dose) / theta[3]))


def run(args: Namespace) -> None:
    header(
        "25 runs for a logistic curve of four parameters",
        *("draws", "settings", "time (s)", "over one guess's", "peak (MB)", "efficiency"),
    )
    rng, times = np.random.default_rng(args.variant), []
    qx.model_design(response, np.linspace(0, 9, 9), 4, params=[0, 1, 5, 1])
    for draws, settings in [(1, 1000), (256, 1000), (2560, 1000), (256, 10_000)][
        : 2 if args.quick else None
    ]:
        thetas = np.array([1, 1, 5, 1]) * np.exp(0.25 * rng.standard_normal((draws, 4)))
        call = partial(qx.model_design, response, np.linspace(0, 10, settings), 25, draws=thetas)
        seconds, design = once(call)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        times.append(seconds)
        row(
            [
                f"{draws:,}",
                f"{settings:,}",
                seconds,
                seconds / times[0],
                round(peak / 1e6),
                design.efficiency,
            ]
        )
