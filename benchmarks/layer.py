"""`approximate_design` as a layer, beside the last release and what a user would write."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

import qlasso_xp as qx

from .gpu_baselines import UPDATES, unrolled_weights
from .measure import header, in_turns, once, require, row, timed
from .release import release

# The stack, the candidates, the features, the runs and the criterion.
STACKS = [
    (256, 40, 5, 6, "A"),
    (64, 100, 8, 10, "A"),
    (64, 100, 8, 10, "D"),
    (16, 500, 16, 30, "D"),
]

Layer = Callable[[Any], Any]


def layer_of(library: Any, n: int, target: str, **options: Any) -> Layer:
    def weights(rows: Any) -> Any:
        given = {"target": target, "prior_cov": 1.0, "stacked": rows.ndim > 2} | options
        return library.approximate_design(rows, n, **given).weights

    return weights


def under_jit(layer: Layer, rows: Any) -> Callable[[], Any]:
    step = jax.jit(jax.value_and_grad(lambda x: (layer(x) ** 2).sum()))
    rows = jax.device_put(rows)
    return lambda: jax.block_until_ready(step(rows))


def in_torch(layer: Layer, rows: Any) -> Callable[[], Any]:
    rows = torch.tensor(rows, requires_grad=True)

    def step() -> Any:
        loss = layer(rows).square().sum()
        return loss.detach(), torch.autograd.grad(loss, rows)[0]

    return step


def by_cvxpylayers(p: int, m: int, n: int, solver: str) -> Layer:
    """The outer products are the parameter, as the problem must be affine in that."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    outer, weights = cp.Parameter((m * m, p)), cp.Variable(p)
    precision = cp.Variable((m, m), symmetric=True)
    limits = [weights >= 0, cp.sum(weights) == 1]
    limits.append(precision == np.eye(m) + n * cp.reshape(outer @ weights, (m, m), order="C"))
    problem = cp.Problem(cp.Minimize(-cp.log_det(precision)), limits)
    layer = CvxpyLayer(problem, [outer], [weights], solver=solver)
    return lambda rows: layer(torch.einsum("bpi,bpj->bijp", rows, rows).flatten(1, 2))[0]


def _stacks(rng: np.random.Generator) -> None:
    header(
        "A value and gradient with caps of one, in µs a problem",
        *("stack", "n", "target", "jit", "the release's", "PyTorch", "the release's"),
        *("first jit call (s)", "the release's"),
    )
    # The first compilation in a process also starts the compiler.
    jax.jit(jnp.linalg.svd)(np.eye(2))
    for size, p, m, n, target in STACKS:
        rows = rng.standard_normal((size, p, m))
        layers = [layer_of(x, n, target, repeats=False) for x in (qx, release())]
        steps = [wrap(layer, rows) for wrap in (under_jit, in_torch) for layer in layers]
        firsts, found = zip(*map(once, steps), strict=True)
        slopes = [np.asarray(x[1]) for x in found]
        require(all(np.allclose(x, slopes[1], atol=1e-6) for x in slopes), "gradients differ")
        seconds = np.array([timed(step, 9)[0] for step in steps])
        row([f"{size} of {p} × {m}", n, target, *(1e6 * seconds / size), *firsts[:2]])


def _training(rng: np.random.Generator) -> None:
    size, p, m, n = 16, 128, 16, 16
    header(
        f"A training step on {size} problems of {p} × {m}, for D, in ms",
        *("library", "dtype", "ours", f"{UPDATES} unrolled updates"),
    )
    rows = rng.standard_normal((size, p, m))
    ours = layer_of(qx, n, "D")
    for name, wrap in ("jit", under_jit), ("PyTorch", in_torch):
        for dtype in np.float32, np.float64:
            steps = [wrap(layer, dtype(rows)) for layer in (ours, partial(unrolled_weights, n=n))]
            for step in steps:
                step()
            row([name, dtype.__name__, *(1e3 * np.array(in_turns(steps, 2.0)[0]))])

    header("The same in cvxpylayers, on tensors of float64", "solver", "ms", "error in the loss")
    loss = in_torch(ours, rows)()[0]
    for solver in "DIFFCP", "MOREAU":
        seconds, (its_loss, _) = once(in_torch(by_cvxpylayers(p, m, n, solver), rows))
        row([solver, 1e3 * seconds, f"{abs(float(its_loss / loss) - 1):.0e}"])


def _large(rng: np.random.Generator) -> None:
    header("A gradient under jit for 100,000 × 20, D and n = 60", "time (s)", "the release's")
    rows = rng.standard_normal((10**5, 20))
    layers = [layer_of(x, 60, "D", repeats=False) for x in (qx, release())]
    row([timed(under_jit(layer, rows), 1)[0] for layer in layers])


def run(args: Namespace) -> None:
    for part in _stacks, _large, _training:
        part(np.random.default_rng(args.variant))
