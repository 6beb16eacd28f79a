"""Override a process-wide setting for as long as any solve needs it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class SharedSetting:
    """The first holder calls `override`, and the last to finish calls what that returned."""

    def __init__(self, override: Callable[[], Callable[[], None]]) -> None:
        self._override = override
        self._restore: Callable[[], None] | None = None
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    @contextmanager
    def held(self) -> Iterator[None]:
        token = object()
        try:
            with self._lock:
                self._holders.add(token)
                if self._restore is None:
                    self._restore = self._override()
            yield
        finally:
            try:
                self._release(token)
            except KeyboardInterrupt:
                self._release(token)
                raise

    def _release(self, token: object) -> None:
        with self._lock:
            self._holders.discard(token)
            if not self._holders and self._restore is not None:
                self._restore()
                self._restore = None

    def _forget_other_threads(self) -> None:
        self._lock = threading.Lock()
        self._holders = set()
        self._release(None)
