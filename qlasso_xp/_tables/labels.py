"""Match pandas arguments to the labels of a frame A."""

import sys
from typing import Any


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _are_at_odds(own: Any, labels: Any) -> bool:
    """Labels that have nothing in common with A's say nothing of the order."""
    return not own.equals(labels) and bool(own.isin(labels).any())


def in_the_order_of(A: Any, name: str, target: Any, axis: int = 0) -> Any:
    """Return a target with its entries along an axis in the order of A's rows."""
    if not (is_pandas(A) and is_pandas(target) and _are_at_odds(target.axes[axis], A.index)):
        return target
    own = target.axes[axis]
    if not (own.is_unique and A.index.is_unique and own.isin(A.index).all()):
        raise ValueError(
            f"the labels of {name} do not match the rows of A one to one; pass its to_numpy() to "
            "go by position"
        )
    return target.take(own.get_indexer(A.index), axis=axis % target.ndim)


def check_candidates_order(A: Any, **per_candidate: Any) -> None:
    for name, value in per_candidate.items() if is_pandas(A) else ():
        if is_pandas(value) and value.ndim == 1 and _are_at_odds(value.index, A.columns):
            raise ValueError(
                f"the labels of {name} are not the columns of A in their order; pass "
                f"{name}.reindex(A.columns), or its to_numpy() to go by position"
            )
