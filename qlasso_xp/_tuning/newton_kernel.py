"""Where the Newton kernel is used, and with what room. The limits for a GPU are estimates."""

import math
from typing import NamedTuple

from qlasso_backends import Backend, NewtonSettings

from .._core.criteria import DETERMINANT, LINEAR, Criterion
from .._core.problem import largest_support

# It holds at most so many weights between their bounds: on a CPU, and in a warp.
THREAD_CAPACITY, WARP_CAPACITY = 1024, 256
# Beyond what an optimum needs, there is room for so many that tie.
TIES = 64
# Its pass over the candidates has at most so many products, and it copies at most so many entries.
THREAD_PRODUCTS, WARP_PRODUCTS, MOST_ENTRIES = 2**30, 2**22, 2**24
# A round offers at least so many candidates, and about this share of the root of the entries.
FEWEST_OFFERS, OFFERED_SHARE = 6, 1 / 6
# A call takes so many rounds, besides those in which every candidate could be offered a few times.
ROUNDS, OFFERS_EACH = 100, 4
# Up to so many products in a pass over a whole stack, XLA calls the kernel itself. Beyond that,
# the threads gain more than the call to Python costs.
XLA_PRODUCTS = 2**17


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
    most = THREAD_PRODUCTS if is_on_a_cpu(backend) else WARP_PRODUCTS
    fits = sizes.products <= most and sizes.n * sizes.q * sizes.m <= MOST_ENTRIES
    return fits and criterion in (LINEAR, DETERMINANT) and backend.kernels is not None


def kernel_settings(
    backend: Backend, criterion: Criterion, sizes: Sizes, tol: float, *, spreads_ties: bool = False
) -> NewtonSettings:
    n, q, m, r = sizes
    most = THREAD_CAPACITY if is_on_a_cpu(backend) else WARP_CAPACITY
    offers = max(FEWEST_OFFERS, m // (2 * q), int(OFFERED_SHARE * math.sqrt(n * m)))
    offers = min(offers, most // 4)
    # A step that is cut short leaves every member of its working set between the bounds.
    capacity = min(n, most, 3 * largest_support(m, n, r) // 2 + 3 * offers + TIES)
    rounds = ROUNDS + OFFERS_EACH * n // offers
    return NewtonSettings(tol, rounds, capacity, offers, criterion == DETERMINANT, spreads_ties)
