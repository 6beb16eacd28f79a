"""`solve` beside adelie, which needs NumPy 1 and so runs in an environment of its own.

python -m venv adelie-env && adelie-env/bin/pip install adelie
ADELIE_PYTHON=adelie-env/bin/python python -m benchmarks adelie_race
"""

import os
import subprocess
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import qlasso_xp as qx

from .instances import suite_problems
from .measure import header, row, timed
from .peers import GAP

# Like the other peers it is handed the penalty, and gets the loosest tolerance that is enough and
# the better of one and two threads. It may also follow a path of 20 penalties down to that one.
PEER = """
import sys, time, adelie, numpy as np
with np.load(sys.argv[1]) as given:
    A, c, lam, alpha = (given[name] for name in ("A", "c", "lam", "alpha"))
A, best = np.asfortranarray(A), np.inf
for path in ([alpha], np.geomspace(np.abs(c @ A).max(), alpha, 20)):
    def solve(tol, threads=1):
        start = time.perf_counter()
        state = adelie.grpnet(
            A, adelie.glm.gaussian(c), lmda_path=np.array(path) / len(c), intercept=False, tol=tol,
            early_exit=False, progress_bar=False, n_threads=threads, max_iters=10**6,
        )
        return time.perf_counter() - start, state.betas[-1].toarray().ravel()
    for tol in 10.0 ** -np.arange(8, 23, 2):
        seconds, x = solve(tol)
        y = c - A @ x
        primal = y @ y + lam * np.abs(x).sum() ** 2
        if 1 - (y @ (2 * c - y) - np.abs(y @ A).max() ** 2 / lam) / primal <= float(sys.argv[2]):
            best = min(best, seconds, *(solve(tol, threads)[0] for threads in (1, 2)))
            break
        if seconds > min(best, 3):
            break
print(best)
"""


def run(args: Namespace) -> None:
    header("The suite's vector targets", "instance", "λ", "auto (s)", "adelie (s)", "ratio")
    ratios = []
    for name, A, target, lam in suite_problems(args):
        if target.ndim > 1:
            continue
        seconds, result = timed(partial(qx.solve, A, target, lam), args.repeats)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "problem.npz"
            np.savez(file, A=A, c=target, lam=lam, alpha=lam * np.abs(result.coef).sum())
            command = [os.environ["ADELIE_PYTHON"], "-c", PEER, str(file), str(GAP)]
            peer = float(subprocess.check_output(command).split()[-1])
        ratios += [peer / seconds] * (peer < np.inf)
        row([name, f"{lam:g}", seconds, peer, peer / seconds])
    print(f"\nGeometric mean {geometric_mean(ratios):.3g}, where it reached the gap.")
