"""What `optimal_design` and `imse_design` return."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qlasso_backends import Array

from .tables import is_pandas, on_host

SHOWN_RUNS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """An exact design. `print` shows a summary.

    `weights` and `counts` are in the candidates' library, or Series with their labels.

    Attributes
    ----------
    weights
        The optimal approximate design: each candidate's ideal share of the runs.
    counts
        How often to run each candidate. They sum to n.
    variance
        The target's summed posterior variance under `counts`, in the user's units.
    efficiency
        A proven lower bound on the best exact design's variance divided by `variance`.
    """

    weights: Array
    counts: Array
    variance: float
    efficiency: float
    # The candidates with a positive count, and their column labels, for `to_frame`.
    _rows: Array
    _columns: Any

    def _runs(self) -> tuple[Any, Array, Array]:
        """Return the labels, counts and weights of the candidates to run."""
        labelled = is_pandas(self.counts)
        counts, weights = (
            x.to_numpy() if labelled else on_host(x) for x in (self.counts, self.weights)
        )
        chosen = np.flatnonzero(counts)
        labels = self.counts.index[chosen] if labelled else chosen
        return labels, counts[chosen].astype(int), weights[chosen]

    def to_frame(self) -> Any:
        """Return the candidates to run as a DataFrame: their columns, `count` and `weight`.

        Multi-response candidates have only the last two. This needs pandas.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas") from None
        labels, counts, weights = self._runs()
        rows = self._rows if self._rows.ndim < 3 else None
        frame = pandas.DataFrame(rows, labels, self._columns, copy=True)
        frame = frame.rename(columns={name: f"candidate_{name}" for name in ("count", "weight")})
        return frame.assign(count=counts, weight=weights)

    def __repr__(self) -> str:
        labels, counts, weights = self._runs()
        names = [str(label) for label in labels[:SHOWN_RUNS]]
        width, p = max(map(len, ["candidate", *names])), self.counts.shape[0]
        lines = [
            f"Design with {counts.sum():,} runs at {len(counts):,} of {p:,} candidates",
            f"  variance    {self.variance:.6g}",
            f"  efficiency  at least {np.floor(self.efficiency * 1e4) / 1e4:.2%}",
            f"  {'candidate':<{width}}  count  weight",
            *(
                f"  {name:<{width}}  {counts[k]:5}  {weights[k]:.4f}"
                for k, name in enumerate(names)
            ),
        ]
        if len(counts) > SHOWN_RUNS:
            lines.append(f"  ... and {len(counts) - SHOWN_RUNS:,} more; see to_frame()")
        return "\n".join(lines)
