"""Where the Newton kernel is used, and with what room. The limits for a GPU are estimates."""

import math
from typing import NamedTuple

from qlasso_backends import Backend, NewtonSettings

from .._core.criteria import DETERMINANT, LINEAR, Criterion
from .._core.feasible import Bounds
from .._core.problem import Model, largest_support
from .sizes import pool_size

# It holds at most so many weights between their bounds: on a CPU, and in a block of a GPU.
THREAD_CAPACITY, BLOCK_CAPACITY = 1024, 256
# Beyond what an optimum needs, there is room for so many that tie.
TIES = 64
# Its pass over the candidates has at most so many products, and it copies at most so many entries.
THREAD_PRODUCTS, BLOCK_PRODUCTS, MOST_ENTRIES = 2**30, 2**22, 2**24
# A round offers at least so many candidates, and about this share of the root of the entries.
FEWEST_OFFERS, OFFERED_SHARE = 6, 1 / 6
# A call takes so many rounds, besides those in which every candidate could be offered a few times.
ROUNDS, OFFERS_EACH = 100, 4
# Up to so many products in a pass over a whole stack, XLA calls the kernel itself. Beyond that,
# the threads gain more than the call to Python costs.
XLA_PRODUCTS = 2**17

# A pool has at least about so many products in a pass, which cost less than a call from Python.
# Each candidate counts for so many more.
POOL_PRODUCTS, CANDIDATE_WORK = 2**21, 400
# Beyond so many rows, or weights between their bounds, the large products of BLAS are quicker.
MOST_ROWS, POOL_CAPACITY = 112, 320
# With more rows a pool is solved in its span. It has so many columns, and serves until the
# support has taken up this share of them.
NARROW_POOL, FILLED = 80, 0.6
# A relaxation that serves only a bound stops with gains that are this level.
BOUND_TOL = 1e-2
# A pool is left after so many rounds, so that the clock is read.
POOL_ROUNDS = 40


class Sizes(NamedTuple):
    n: int  # candidates
    q: int
    m: int
    r: int

    @property
    def products(self) -> int:
        """Of one round: a pass, and the factorisation of M."""
        return self.m * (self.n * self.q * self.r + self.m * (self.m + self.r))


def is_on_a_cpu(backend: Backend) -> bool:
    return backend.on_host or backend.shares_host_memory


def suits_kernel(backend: Backend, criterion: Criterion, sizes: Sizes) -> bool:
    most = THREAD_PRODUCTS if is_on_a_cpu(backend) else BLOCK_PRODUCTS
    fits = sizes.products <= most and sizes.n * sizes.q * sizes.m <= MOST_ENTRIES
    return fits and criterion in (LINEAR, DETERMINANT) and backend.kernels is not None


def kernel_settings(
    backend: Backend, criterion: Criterion, sizes: Sizes, tol: float, *, spreads_ties: bool = False
) -> NewtonSettings:
    n, q, m, r = sizes
    most = THREAD_CAPACITY if is_on_a_cpu(backend) else BLOCK_CAPACITY
    offers = max(FEWEST_OFFERS, m // (2 * q), int(OFFERED_SHARE * math.sqrt(n * m)))
    offers = min(offers, most // 4)
    # A step that is cut short leaves every member of its working set between the bounds.
    capacity = min(n, most, 3 * largest_support(m, n, r) // 2 + 3 * offers + TIES)
    rounds = ROUNDS + OFFERS_EACH * n // offers
    return NewtonSettings(tol, rounds, capacity, offers, criterion == DETERMINANT, spreads_ties)


def pool_sizes(model: Model, n: int) -> Sizes:
    """Return those of a pool of n candidates, on its smaller side."""
    m = min(model.m, n * model.q) if model.is_linear else model.m
    return Sizes(n, model.q, m, model.r)


def can_relax(model: Model, state_backend: Backend) -> bool:
    """Say whether the eager driver may give its pools to the host's kernel."""
    is_boxed = model.feasible.is_simplex or isinstance(model.feasible, Bounds)
    return state_backend.on_host and is_boxed and kernel_pool_size(model, 0, state_backend) > 0


def kernel_pool_size(model: Model, support: int, host: Backend) -> int:
    """Return p for all the candidates, and 0 if the general solvers are the quicker."""
    p, q, m, r = model.p, model.q, model.m, model.r
    size = pool_size(model, support, shared=model.lam.ndim > 0)
    if model.candidates.read_cost() <= m * p * q:
        size = max(size, POOL_PRODUCTS // (q * m * r + CANDIDATE_WORK))
        size = p if 2 * size > p else size
    if model.is_linear and m > MOST_ROWS:
        size = min(p, max(NARROW_POOL // q, 2))
        # More targets than it has columns soon outgrow it, and then it has been a poor start.
        if support * q > FILLED * NARROW_POOL or r > NARROW_POOL:
            return 0
    sizes = pool_sizes(model, size)
    return size if sizes.m <= MOST_ROWS and suits_kernel(host, model.criterion, sizes) else 0


def pool_settings(pool: Model, tol: float, rounds: int) -> NewtonSettings:
    settings = kernel_settings(pool.backend, pool.criterion, pool_sizes(pool, pool.p), tol)
    capacity = min(settings.capacity, POOL_CAPACITY)
    return settings._replace(rounds=min(rounds, POOL_ROUNDS), capacity=capacity)
