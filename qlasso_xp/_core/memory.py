"""Refuse at once what cannot fit."""

from qlasso_backends import Backend

# A square matrix is alive together with its factor and a temporary or two.
COPIES_OF_A_FACTOR = 4
# Asking the system about fewer bytes than this would take longer than a small solve.
SURELY_FITS = 2**28


def fits(backend: Backend, elements: int) -> bool:
    needed = elements * backend.itemsize
    return needed <= SURELY_FITS or needed <= backend.memory()


def require_memory(backend: Backend, elements: int, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `elements` numbers are more than the device can hold."""
    if not fits(backend, elements):
        needed = elements * backend.itemsize
        raise MemoryError(
            f"{what} would need {needed / 2**30:,.1f} GiB, but the device has "
            f"{backend.memory() / 2**30:,.1f} GiB; {remedy}"
        )


def factor_fits(backend: Backend, order: int) -> bool:
    return fits(backend, COPIES_OF_A_FACTOR * order**2)


def require_factor(backend: Backend, order: int, user: str, remedy: str) -> None:
    """Raise `MemoryError` if a square matrix of this order cannot be factorised."""
    what = f"the {order:,} × {order:,} matrices of {user}"
    require_memory(backend, COPIES_OF_A_FACTOR * order**2, what, remedy)
