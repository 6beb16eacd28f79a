"""Ways to spoil what a kernel proposes. Each takes and returns the fields of a proposal."""

import numpy as np

from qlasso_backends import Weighting
from qlasso_backends.cuda.kernels import CudaKernels
from qlasso_backends.host.kernels.calls import HostKernels
from qlasso_backends.xla.kernels import XlaHostKernels
from qlasso_xp._driver import capped
from qlasso_xp._solvers import Newton


def _noise(coef, dual, rounds, outcomes):
    rng = np.random.default_rng(0)
    return rng.standard_normal(coef.shape), rng.standard_normal(dual.shape), rounds, outcomes


NONSENSE = {
    "noise": _noise,
    "NaN": lambda coef, dual, *counts: (coef * np.nan, dual * np.nan, *counts),
    "zeros": lambda *found: tuple(0 * x for x in found),
    "slightly off": lambda coef, dual, *counts: (1.001 * coef, dual, *counts),
    "another's point": lambda coef, dual, *counts: (coef[:, ::-1], dual, *counts),
    "a wrong dual": lambda coef, dual, *counts: (coef, -dual, *counts),
    "huge": lambda coef, dual, rounds, outcomes: (1e30 * coef, dual, rounds - 2**30, outcomes + 9),
}


def spoiled(kind, found):
    """Spoil a proposal on the host."""
    changed = NONSENSE[kind](*found)
    return type(found)(*(np.array(new, old.dtype) for new, old in zip(changed, found, strict=True)))


WRONG_WEIGHTS = {
    "NaN": lambda weights: weights * np.nan,
    "zeros": lambda weights: 0 * weights,
    "huge": lambda weights: 1e30 * (weights - 0.01),
    "slightly off": lambda weights: 0.999 * weights + 0.001 / weights.shape[1],
    "reversed": lambda weights: weights[:, ::-1],
}


def spoil_newton(monkeypatch, kind):
    """Make every library's Newton kernel return wrong weights, and claim that they are right."""
    for kernels in (HostKernels, XlaHostKernels, CudaKernels) if kind else ():

        def wrong(*given, newton=kernels.newton):
            weights, rounds, outcomes = newton(*given)
            return Weighting(WRONG_WEIGHTS[kind](weights), rounds, 0 * outcomes)

        monkeypatch.setattr(kernels, "newton", wrong)


def record_general_solves(monkeypatch):
    """Return a list that gets an entry whenever the solvers without a kernel take a step."""
    calls = []
    for owner, name in (capped, "solve_in_pools"), (Newton, "step"):
        original = getattr(owner, name)

        def noted(*given, function=original, **options):
            calls.append(function.__name__)
            return function(*given, **options)

        monkeypatch.setattr(owner, name, noted)
    return calls
