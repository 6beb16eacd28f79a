"""What `approximate_design` returns."""

from typing import Any, NamedTuple

from qlasso_backends import Array, on_its_device

from ..._core.result import Status


class ApproximateDesign(NamedTuple):
    """A design with fractional counts, in the candidates' library, device and floating dtype.

    Read the fields by name: later versions may append more. With `stacked`, each has a leading
    batch axis.

    Attributes
    ----------
    weights
        (p,), each candidate's share of the runs. They sum to one.
    variance
        The criterion's value under n · `weights` runs, in the user's units.
    efficiency
        A proven lower bound on the best such design's variance divided by `variance`.
    status
        A `Status`.
    """

    weights: Array
    variance: Array
    efficiency: Array
    status: Any

    @property
    def converged(self) -> Any:
        """Whether `efficiency` is within the tolerance of one."""
        with on_its_device(self.status):
            return self.status == int(Status.CONVERGED)
