"""Run a call in a forked process, so that it can be stopped at a time limit."""

import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any


def run_capped(call: Callable[[], Any], seconds: float) -> Any:
    """Return what `call` returns, or None if it takes longer than `seconds`."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def child() -> None:
        warnings.simplefilter("ignore")
        sender.send(call())

    process = context.Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        raise SystemExit("a contender crashed; its error is above") from None
    finally:
        process.kill()
        process.join()
