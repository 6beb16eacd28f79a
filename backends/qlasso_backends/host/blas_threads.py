"""Keep thread pools from fighting each other.

The NumPy and SciPy wheels each ship their own OpenBLAS, whose workers spin for a while after a
call, holding cores that the other pool or our own threads are waiting for. So SciPy's is held to
one thread while any solve is under way, and NumPy's during work that cannot use its threads.

threadpoolctl finds the libraries, but their limits are set through their own functions. From 3.8 it
gives a process-wide pool to the first thread that sets it, which would lock the user out.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import scipy.linalg
from threadpoolctl import ThreadpoolController

from ..shared_setting import SharedSetting

# Where no library can be seen, as with Apple's Accelerate, these say what the user allows.
LIMIT_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")


@cache
def _visible_libraries() -> list[Any]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    # Some packages bring a BLAS without threads, whose count of one is not the user's limit.
    return [lib for lib in found if getattr(lib, "threading_layer", None) != "disabled"]


def _is_scipys(library: Any) -> bool:
    package = Path(scipy.__file__).resolve().parent
    file = Path(library.filepath).resolve()
    return file.is_relative_to(package) or file.is_relative_to(package.with_name("scipy.libs"))


def _is_per_thread(library: Any) -> bool:
    layer = getattr(library, "threading_layer", None)
    return library.internal_api == "mkl" or (library.internal_api, layer) == ("openblas", "openmp")


def _setter(library: Any) -> Callable[[int], Any]:
    if library.internal_api == "mkl":
        names = ["MKL_Set_Num_Threads_Local"]
    elif _is_per_thread(library):
        names = ["omp_set_num_threads"]
    elif library.internal_api == "openblas":
        names = [name.replace("_get_", "_set_") for name in getattr(library, "check_symbols", ())]
    else:
        names = []
    found = (getattr(getattr(library, "dynlib", None), name, None) for name in names)
    return next((function for function in found if function is not None), library.set_num_threads)


def _cores() -> int:
    for name in LIMIT_VARIABLES:
        if (text := os.environ.get(name, "").split(",")[0].strip()).isdecimal() and int(text):
            return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Pool:
    """One library's threads."""

    def __init__(self, library: Any) -> None:
        self.library = library
        self.set_threads = _setter(library)
        self.per_thread = _is_per_thread(library)

    def hold(self) -> tuple[int, Callable[[], None]]:
        """Allow one thread. Return how many were allowed, and a function that allows them again."""
        allowed = self.library.num_threads or 1
        earlier = self.set_threads(1)
        # MKL returns the thread's own earlier limit, which is zero if it followed the process's.
        if self.library.internal_api != "mkl" or not isinstance(earlier, int):
            earlier = allowed

        def restore() -> None:
            # A limit that the user has raised in the meantime stands.
            if self.library.num_threads == 1:
                self.set_threads(earlier)

        return allowed, restore


class _Limit:
    def __init__(self, *, scipys: bool) -> None:
        self._scipys = scipys
        self._process_wide = SharedSetting(self._hold_process_wide)
        self._allowed: list[int] = []

    @cached_property
    def _pools(self) -> list[_Pool]:
        return [_Pool(lib) for lib in _visible_libraries() if _is_scipys(lib) == self._scipys]

    def _hold_process_wide(self) -> Callable[[], None]:
        held = [pool.hold() for pool in self._pools if not pool.per_thread]
        self._allowed = [allowed for allowed, _ in held]

        def restore_all() -> None:
            for _, restore in held:
                restore()

        return restore_all

    @contextmanager
    def one_thread(self) -> Iterator[int]:
        """Hold the libraries to one thread, and yield how many the user had allowed them."""
        with self._process_wide.held(), ExitStack() as own:
            limits = list(self._allowed)
            for pool in self._pools:
                if pool.per_thread:
                    allowed, restore = pool.hold()
                    own.callback(restore)
                    limits.append(allowed)
            yield min(limits) if limits else _cores()


scipy_blas = _Limit(scipys=True)
numpy_blas = _Limit(scipys=False)
