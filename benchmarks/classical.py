"""Classical design problems without a prior, and what other design tools reach on them."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import qlasso_xp as qx

from .instances import Matrix

# The best of OptimalDesign 1.0.3 (od_KL), AlgDesign 1.2.1, pyoptex and pyDOE3, in 1 to 4 s each.
# A is tr M⁻¹, I the mean of xᵀM⁻¹x, and D is det(M)^(−1/m). Only the last row is a proven optimum.
BEST_PEER = {
    ("quad3^3", 10): {"A": 3.88, "I": 1.275556, "D": 0.2441797},
    ("quad3^3", 14): {"A": 2.3, "I": 0.7104167, "D": 0.1542585},
    ("quad3^3", 20): {"A": 1.54834, "I": 0.5034202, "D": 0.1077605},
    ("quad3^6", 28): {"A": 4.525284, "I": 1.404058, "D": 0.07784245},
    ("quad3^6", 32): {"A": 3.13289, "I": 0.9942365, "D": 0.06569865},
    ("quad3^6", 56): {"A": 1.451021, "I": 0.473562, "D": 0.03484352},
    ("2fi2^6", 22): {"A": 1.490221, "D": 0.04909308},
    ("2fi2^6", 26): {"A": 1.002778, "D": 0.04178447},
    ("2fi2^6", 44): {"A": 0.5261905, "D": 0.02326142},
    ("2fi2^7", 29): {"D": 0.04027112},
    ("2fi2^7", 34): {"D": 1 / (34 * 0.9223281)},
    ("mix5_10", 15): {"A": 245, "I": 0.5268571, "D": 6.349604},
    ("mix5_10", 19): {"A": 210.2399, "I": 0.4121735, "D": 5.278032},
    ("mix5_10", 30): {"A": 122.5, "I": 0.2480769, "D": 3.174802},
    ("me2^11", 12): {"A": 1, "D": 1 / 12},
}


def grid(levels: Any, factors: int) -> Matrix:
    return np.array(list(itertools.product(levels, repeat=factors)), dtype=float)


def polynomial(points: Matrix, pairs: Any) -> Matrix:
    products = [points[:, i] * points[:, j] for i, j in pairs]
    return np.column_stack([np.ones(len(points)), points, *products])


def quadratic(points: Matrix) -> Matrix:
    return polynomial(points, itertools.combinations_with_replacement(range(points.shape[1]), 2))


def candidates(name: str) -> Matrix:
    """quadL^k, me2^k, 2fi2^k, or mixK_S: Scheffé's quadratic on the lattice of K parts in 1/S."""
    kind, first, second = re.fullmatch(r"(quad|me|2fi|mix)(\d+)[\^_](\d+)", name).groups()
    first, second = int(first), int(second)
    if kind == "mix":
        parts = grid(range(second + 1), first - 1)
        parts = np.column_stack([parts, second - parts.sum(axis=1)])
        parts = parts[parts[:, -1] >= 0] / second
        return polynomial(parts, itertools.combinations(range(first), 2))[:, 1:]
    points = grid(np.linspace(-1, 1, first), second)
    if kind == "quad":
        return quadratic(points)
    return polynomial(points, itertools.combinations(range(second), 2) if kind == "2fi" else ())


def least_squares_value(X: Matrix, counts: Any, target: str) -> float:
    """The criterion by its definition, with nothing from the library."""
    information = X.T * counts @ X
    if target == "D":
        return float(np.exp(-np.linalg.slogdet(information)[1] / X.shape[1]))
    moments = np.eye(X.shape[1]) if target == "A" else X.T @ X / len(X)
    return float(np.trace(np.linalg.solve(information, moments)))


class Constrained(NamedTuple):
    X: Matrix
    n: int | None
    options: dict[str, Any]
    relaxed: float  # Clarabel's optimum with fractional counts
    exact: float | None  # the design of OptimalDesign's od_RC after 3 s


def constrained_problems() -> dict[str, Constrained]:
    """Those of OptimalDesign's help pages."""
    fine, coarse, dose = grid(np.linspace(-1, 1, 21), 2), grid(range(11), 2), np.arange(1.0, 151)
    each_level = qx.quotas(fine[:, 0], dict.fromkeys(fine[:, 0], 1))
    budget = qx.budget(5 + coarse @ [1, 2], 1000)
    effect, toxicity = expit(0.2 * dose - 10), expit(0.2 * dose - 20)
    doses = np.sqrt(effect * (1 - effect))[:, None] * np.column_stack([np.ones(150), dose])
    failures = [qx.budget(np.ones(150), 100), qx.budget(1 - (1 - toxicity) * effect, 10)]
    return {
        "one run at each level": Constrained(
            quadratic(fine), 21, {"target": "D", "constraints": each_level}, 1 / 7.18748, None
        ),
        "a budget": Constrained(
            quadratic(coarse),
            None,
            {"target": "D", "constraints": budget, "repeats": False},
            1 / 1442.535,
            1 / 1433.211,
        ),
        "doses, D": Constrained(
            doses, None, {"target": "D", "constraints": failures}, 1 / 53.05062, 1 / 48.08189
        ),
        "doses, A": Constrained(
            doses, None, {"target": "A", "constraints": failures}, 5.598806, 6.074227
        ),
    }
