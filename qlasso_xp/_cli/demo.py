"""The paper's design on a 33 × 33 grid."""

import time

import numpy as np

from qlasso_backends import Array

from .._api.solve import solve
from .._design.fields.expansion import expand
from .._design.fields.random_field import NamedKernel, field_on


def demo(plot_file: str | None) -> None:
    ticks = np.linspace(0, 1, 33)
    points = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    uniform = np.full(len(points), 1 / len(points))
    field = field_on(points, NamedKernel("matern32", np.array(10.0)), uniform)
    features, eigenvalues, residual = expand(field, 10, points[:0])
    # The paper's aᵢ = Λ^½ φᵢ / σᵢ, K = Λ^½ and λ = 1/n.
    A = features.T / np.sqrt(residual)
    target = np.diag(np.sqrt(eigenvalues))

    start = time.perf_counter()
    result = solve(A, target, 1 / 10)
    seconds = time.perf_counter() - start

    print(
        "IMSE-optimal design on the 33 x 33 grid (Matern 3/2, theta = 10, m = 10, lambda = 0.1)\n"
    )
    print("       x        y   weight")
    for (x, y), weight in zip(points[result.support], result.weights[result.support], strict=True):
        print(f"{x:8.5f} {y:8.5f} {weight:8.4f}")
    print(f"\n{result}\n  time        {1000 * seconds:.1f} ms")
    if plot_file is not None:
        _save_plot(points, result.weights, plot_file)
        print(f"\nWrote {plot_file}")


def _save_plot(points: Array, weights: Array, file: str) -> None:
    # A bare Figure needs no display.
    from matplotlib.figure import Figure

    from .. import plot

    figure = Figure(figsize=(4.6, 4.6), layout="constrained")
    ax = plot.design(points, weights, ax=figure.subplots())
    ax.set(
        aspect="equal",
        title=f"{np.count_nonzero(weights)} of {len(points):,} sites, with their weights",
    )
    figure.savefig(file, dpi=100)
