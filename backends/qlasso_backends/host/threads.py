"""Threads of our own, for work that NumPy would do on one core.

They sleep between passes. Starting them anew, or handing over through futures, would add a fifth
or more to a small pass.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from queue import SimpleQueue
from threading import Lock, Thread, local

import numpy as np

from ..shapes import even_ranges
from .blas_threads import numpy_blas

# A thread must have this many multiplications to do, to be worth waking.
WORK_PER_THREAD = 2**21

Jobs = SimpleQueue[Callable[[], None]]

# Whether a thread already has its share of some work, so that the other cores are taken.
_this_thread = local()


def is_sharing() -> bool:
    return getattr(_this_thread, "shares", False)


def share(task: Callable[[slice], None], count: int, width: int, multiplications: float) -> None:
    """Call `task` on runs of `range(count)` that are at most `width` long.

    They are shared among as many threads as are useful and as BLAS was allowed.
    """
    if is_sharing():
        for run in _even_runs(count, width, 1):
            task(run)
        return
    waiting: list[slice] = []
    errors: list[BaseException] = []

    def work() -> None:
        _this_thread.shares = threads > 1
        try:
            while True:
                try:
                    run = waiting.pop()
                except IndexError:
                    return
                task(run)
        finally:
            _this_thread.shares = False

    def assist(busy: Lock) -> None:
        with busy, numpy_blas.one_thread(), np.errstate(all="ignore"):
            try:
                work()
            except BaseException as error:
                errors.append(error)
                waiting.clear()

    with numpy_blas.one_thread() as allowed, np.errstate(all="ignore"):
        threads = max(1, min(allowed, count, int(multiplications // WORK_PER_THREAD)))
        waiting += reversed(_even_runs(count, width, threads))
        locks = [Lock() for _ in range(threads - 1)]
        try:
            for number, busy in enumerate(locks):
                _helper(number).put(partial(assist, busy))
            work()
        finally:
            # Wait for the runs under way, even after Ctrl-C. A helper that starts late finds none.
            waiting.clear()
            for busy in locks:
                with busy:
                    pass
    if errors:
        raise errors[0]


def _even_runs(count: int, width: int, threads: int) -> list[slice]:
    """Cut the same number for each thread, so that none is left to do the last one alone."""
    runs = min(count, threads * -(-count // (max(1, width) * threads)))
    return even_ranges(count, runs)


@cache
def _helper(number: int) -> Jobs:
    jobs = Jobs()

    def serve() -> None:
        while True:
            jobs.get()()

    Thread(target=serve, name=f"qlasso_xp_{number}", daemon=True).start()
    return jobs


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.cache_clear)
