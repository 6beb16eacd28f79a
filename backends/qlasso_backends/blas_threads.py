"""Keep thread pools from fighting each other.

The NumPy and SciPy wheels each ship their own OpenBLAS, whose workers spin for a while after a
call, holding cores that the other pool or our own threads are waiting for. So SciPy's is held to
one thread while any solve is under way, and NumPy's during work that cannot use its threads.

The limits are process-wide. Concurrent solves share them, and the last to finish restores them.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads the library that is looked up below)
from threadpoolctl import ThreadpoolController


@cache
def _libraries(scipys: bool) -> list[Any]:
    """Return the BLAS libraries that belong to SciPy alone, or else all the others."""
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    # Some packages bring a BLAS without threads, whose count of one is not the user's limit.
    found = [lib for lib in found if getattr(lib, "threading_layer", None) != "disabled"]
    folders = {"scipy", "scipy.libs"}
    return [lib for lib in found if bool(folders & set(Path(lib.filepath).parts[-3:])) == scipys]


class _Limit:
    def __init__(self, libraries: Callable[[], list[Any]]) -> None:
        self._libraries = libraries
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        self._saved: list[tuple[Any, int]] = []
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    @contextmanager
    def one_thread(self) -> Iterator[int]:
        """Hold the libraries to one thread, and yield how many the user had allowed them."""
        token = object()
        try:
            with self._lock:
                self._holders.add(token)
                if not self._saved:
                    self._saved = [(lib, lib.num_threads or 1) for lib in self._libraries()]
                    for library, _ in self._saved:
                        library.set_num_threads(1)
                allowed = min((threads for _, threads in self._saved), default=1)
            yield allowed
        finally:
            try:
                self._release(token)
            except KeyboardInterrupt:
                self._release(token)
                raise

    def _release(self, token: object) -> None:
        with self._lock:
            self._holders.discard(token)
            if not self._holders:
                for library, threads in self._saved:
                    library.set_num_threads(threads)
                self._saved = []

    def _forget_other_threads(self) -> None:
        self._lock, self._holders = threading.Lock(), set()
        self._release(None)


scipy_blas = _Limit(lambda: _libraries(True))
numpy_blas = _Limit(lambda: _libraries(False))
