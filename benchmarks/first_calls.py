"""The first calls on JAX, which compile, beside the last release. Each is in a new process."""

import gc
import subprocess
import sys
from argparse import Namespace
from statistics import median
from time import perf_counter

from .measure import header, row

CALLS = ("two eager solves", "jit", "jit of a gradient", "jit of a batch of 32")
CASES = [
    *(("10 × 200", call) for call in CALLS),
    ("64 × 256", CALLS[3]),
    ("30 × 2000", CALLS[3]),
    *(("mnist-6k", call) for call in CALLS[:3]),
]


def _seconds(version: str, instance: str, call: str) -> float:
    import jax

    import qlasso_xp

    from .instances import load, unit_batch
    from .release import release

    library = release() if version == "released" else qlasso_xp
    if instance == "mnist-6k":
        A, target = load(instance)
    else:
        A, targets = unit_batch(*map(int, instance.split(" × ")), 32)
        target = targets if call == CALLS[3] else targets[0]
    solve, (A, target) = library.solve, jax.device_put((A, target))
    # JAX's own start is no part of either.
    jax.block_until_ready(target + 1)
    functions = (
        lambda A, c, lam: [solve(A, c, lam), solve(A, c, lam / 10)],
        jax.jit(solve),
        jax.jit(jax.grad(lambda A, c, lam: (solve(A, c, lam).weights ** 2).sum(), 1)),
        jax.jit(library.solve_batch),
    )
    # A full collection of the imports' objects would otherwise fall into one call or the other.
    gc.collect()
    start = perf_counter()
    jax.block_until_ready(functions[CALLS.index(call)](A, target, 0.1))
    return perf_counter() - start


def run(args: Namespace) -> None:
    header(
        "First calls on JAX, at λ = 0.1 and eagerly also 0.01",
        *("instance", "call", "time (s)", "the last release's time over ours"),
    )
    for instance, call in CASES[: 4 if args.quick else None]:
        commands = [
            [sys.executable, "-m", __name__, x, instance, call] for x in ("now", "released")
        ]
        turns = range(3 if instance == "mnist-6k" else 9 if call == "jit" else 5)
        pairs = [[float(subprocess.check_output(command)) for command in commands] for _ in turns]
        ratio = median(old / ours for ours, old in pairs)
        row([instance, call, median(ours for ours, _ in pairs), ratio])


if __name__ == "__main__":
    print(_seconds(*sys.argv[1:]))
