"""`optimal_design`."""

from typing import Any

from qlasso_backends import backend_for, host_backend, never_traced_by_torch

from .._streams.stream import Stream
from .operators.forward import read_candidates
from .operators.question import plan_candidates
from .read.options import read_controls
from .read.question import Asked
from .report.design import Design
from .report.observed import read_earlier
from .streams.plan import plan_stream


@never_traced_by_torch
def optimal_design(
    candidates: Any,
    n: int | None,
    *,
    target: Any = "A",
    prior_cov: Any = None,
    noise_var: Any = 1.0,
    observed: Any = None,
    repeats: bool = True,
    observed_noise_var: Any = None,
    seed: int = 0,
    init: Any = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    progress: bool = False,
    min_counts: Any = None,
    max_counts: Any = None,
    constraints: Any = None,
    prove: bool | float = False,
    responses: int | None = None,
) -> Design:
    """Choose n runs that minimise a variance in the linear model y = xᵀθ + noise.

    Parameters
    ----------
    candidates : (p, m) array or DataFrame, (p, q, m) array, LinearOperator or Stream
        One row x per candidate, or q rows for a candidate with q responses. With a pandas or Polars
        frame, the other arguments are matched to it by label if they have labels too. A
        `scipy.sparse.linalg.LinearOperator` needs its adjoint.
    n : int or None
        The number of runs; with None, the constraints decide it.
    target : "A", "I", "D", "information", (m,) or (k, m) array
        The variance to minimise: summed over θ's entries ("A"), averaged over predictions at the
        candidates ("I"), det(covariance)^(1/m) ("D"), of cᵀθ for a vector c, or summed over
        predictions at the given rows. "information" chooses as D does, and reports the share of the
        prior's variance that is left where the runs measure.
    prior_cov : None, float, (m,) or (m, m) array, sparse matrix or LinearOperator
        The prior covariance of θ, or its diagonal. None is no prior, as in least squares. It may be
        singular; D then gives the most informative runs, and a variance of zero.
    noise_var : float, (p,), (p, q) or (q, q) array
        The last is the covariance of a run's responses.
    observed : (k, m) or (k, q, m) array, Design, or a list of designs and arrays, optional
        Rows that were already measured. Their outcomes do not affect the design. A design stands
        for its runs and for all that it had observed, and a round that is listed again counts once.
    repeats : bool
        Whether a candidate may be run more than once. If not, those that an observed design has
        run are used up.
    observed_noise_var : float or (k,) array, optional
        By default `noise_var`; if that varies, the value of the candidate that equals the row.
    seed : int
        Seeds the search, so that the same input gives the same design.
    init : Design or (p,) array, optional
        Counts that the result is to be no worse than. With ``effort=0`` they are only scored.
    effort : float
        A multiple of the default amount of search. 0 is greedy selection, or the rounded
        relaxation where that is better.
    time_limit : float, optional
        Seconds after which the best design so far is returned, with its own bound.
    progress : bool
        Whether to show what is going on.
    min_counts, max_counts : int or (p,) array, optional
        The fewest and the most runs of each candidate.
    constraints : scipy.optimize.LinearConstraint or a list of them, optional
        Constraints on the counts, as from `budget` and `quotas`.
    prove : bool or float
        With True, search until the design is proven the best to 1e-6; with a number, until that
        efficiency is proven. Without a `time_limit`, this ends after some minutes' work.
    responses : int, optional
        q, for candidates of shape (p·q, m) in which each run's rows follow one another.

    Returns
    -------
    Design

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> line = [[1, x] for x in (-1, -0.5, 0, 0.5, 1)]
    >>> qx.optimal_design(line, 6).counts
    array([3, 0, 0, 0, 3])
    """
    on_counts = repeats, init, min_counts, max_counts, constraints
    earlier = read_earlier(observed, observed_noise_var, noise_var)
    asked = Asked(target, prior_cov, noise_var, *earlier[:2])
    used = earlier.used(repeats)
    with read_controls(seed, effort, time_limit, progress, prove, *on_counts) as controls:
        if isinstance(candidates, Stream):
            if responses is not None and candidates.shape[1:-1] != (responses,):
                raise ValueError("a stream's responses are the middle axis of its blocks (k, q, m)")
            with host_backend().scope():
                return earlier.carried_by(plan_stream(candidates, n, asked, controls, used))
        table = read_candidates(candidates, responses, has_prior=prior_cov is not None)
        with backend_for({"candidates": table.values}).scope():
            return earlier.carried_by(plan_candidates(table, n, asked, controls, earlier))
