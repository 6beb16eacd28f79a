"""What `approximate_design` returns."""

from typing import Any, NamedTuple

from qlasso_backends import Array, on_its_device

from ..._core.result import Status, span, summary_text, support_text, tally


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

    def __repr__(self) -> str:
        return summary_text(self, self._table)

    def _table(self) -> dict[str, str]:
        return {
            "status": tally(self.status),
            "variance": span(self.variance, ".10g"),
            "efficiency": span(self.efficiency, ".10f"),
            "support": support_text(self.weights),
        }
