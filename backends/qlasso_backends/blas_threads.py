"""Keep SciPy's BLAS threads from fighting NumPy's.

Each wheel ships its own OpenBLAS, whose workers spin for a while after a call. Alternating between
the two therefore leaves each waiting for cores that the other holds. The products with A run in
NumPy's, so SciPy's is held to one thread while any solve is under way.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads the library that is looked up below)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: set[object] = set()
_saved: list[tuple[Any, int]] = []


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """Return the BLAS libraries that belong to SciPy alone, and the others."""
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    scipys = [lib for lib in found if {"scipy", "scipy.libs"} & set(Path(lib.filepath).parts[-3:])]
    return scipys, [lib for lib in found if lib not in scipys]


def allowed_threads() -> int:
    """Return how many threads the user lets NumPy's BLAS have."""
    return min((lib.num_threads or 1 for lib in _libraries()[1]), default=1)


@contextmanager
def one_blas_pool() -> Iterator[None]:
    """Limit SciPy's pool. The last of several concurrent holders restores it."""
    token = object()
    try:
        with _lock:
            _holders.add(token)
            if not _saved:
                for library in _libraries()[0]:
                    _saved.append((library, library.num_threads))
                    library.set_num_threads(1)
        yield
    finally:
        with _lock:
            _holders.discard(token)
            while _saved and not _holders:
                library, threads = _saved[-1]
                library.set_num_threads(threads)
                _saved.pop()
