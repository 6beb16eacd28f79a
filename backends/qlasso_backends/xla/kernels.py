"""The kernels within a compiled JAX program."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..cuda.kernels import CudaKernels
from ..generic.kernels import Blank, Designs, Kernels, Lassos, NewtonSettings, Proposal, Weighting
from ..host.kernels.pivots import most_offered
from ..shapes import Array
from .calls import NEWTON, PIVOT, RawBuffer, as_buffer, call, call_python


class XlaHostKernels(Kernels):
    """These run on XLA's own thread, and take no pools."""

    def pivot(self, lassos: Lassos, capacity: int, tol: float) -> Proposal:
        A, targets, lams, allowed, start, _ = lassos
        count = len(lams)
        _, m, p = A.shape
        inputs = [A, targets, lams, allowed.astype(np.int32)]
        if start is not None:
            inputs.append(start)
        points = Blank((count, p), A.dtype), Blank((count, m), A.dtype)
        counts = Blank((count,), np.int32)
        settings = np.array([tol, capacity, most_offered(m, p)], float)
        return Proposal(*call(PIVOT, inputs, [*points, counts, counts], settings=settings))

    def newton(self, designs: Designs, settings: NewtonSettings) -> Weighting:
        counts = Blank((designs.size,), np.int32)
        blanks = [Blank((designs.size, designs.rows.shape[1]), designs.rows.dtype), counts, counts]
        inputs = [x for x in designs if x is not None]
        return Weighting(*call(NEWTON, inputs, blanks, settings=np.array(settings, float)))


class XlaCudaKernels(CudaKernels):
    def run(
        self, name: str, given: dict[str, Array], blanks: dict[str, Blank], **settings: Any
    ) -> list[Array]:
        from ..cuda import launch

        names = [*given, *blanks]

        def task(buffers: Sequence[RawBuffer], device: int, stream: int) -> None:
            named = dict(zip(names, map(as_buffer, buffers), strict=True))
            with launch.on_stream(device, stream):
                getattr(launch, name)(named, **settings)

        label = f"{name} {names} {settings}"
        return call_python(label, task, list(given.values()), list(blanks.values()))
