"""The solver under jit and grad beside NumPy."""

from argparse import Namespace
from functools import partial
from typing import Any

import jax
import numpy as np

import qlasso_xp as qx

from .instances import SUITE, load
from .measure import duality_gap, header, require, row, timed


def _loss(A: Any, c: Any, lam: Any) -> Any:
    return jax.numpy.sum(qx.solve(A, c, lam).weights ** 2)


def run(args: Namespace) -> None:
    A, c = load("mnist-6k", args.variant)
    inputs = jax.device_put((A, c))
    functions = qx.solve, jax.grad(_loss, 1), jax.grad(_loss, (0, 1, 2))
    programs = [jax.jit(function).lower(*inputs, 1.0).compile() for function in functions]
    header(
        "jit on mnist-6k; a gradient of the weights includes its solve",
        *("λ", "jit / NumPy", "∇ target / jit", "∇ A, target, λ / jit"),
    )
    for _, lam, _ in SUITE[: 2 if args.quick else 5]:
        calls = [partial(qx.solve, A, c, lam)]
        calls += [
            lambda f=f, lam=lam: jax.block_until_ready(f(*inputs, float(lam))) for f in programs
        ]
        # Each has three turns, so that a burst of other load does not fall on one alone.
        turns = [[timed(call, 3)[0] for call in calls] for _ in range(3)]
        (plain, solved, by_target, by_all), result = np.median(turns, axis=0), calls[1]()
        require(duality_gap(A, c, lam, np.asarray(result.coef)) <= 1e-8, f"jit at λ={lam}")
        row([f"{lam:g}", solved / plain, by_target / solved, by_all / solved])
