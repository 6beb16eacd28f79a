"""Match labelled arguments to the labels of a frame."""

import sys
from typing import Any

import numpy as np

from qlasso_backends import Array


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def order_of(name: str, own: Any, labels: Any, of: str = "the candidates") -> Array | None:
    """Return where each of `labels` stands among `own`; None if there is nothing to reorder."""
    if own is None or labels is None or own is labels:
        return None
    own, labels = (x.tolist() if hasattr(x, "tolist") else list(x) for x in (own, labels))
    if own == labels:
        return None
    places = {label: k for k, label in enumerate(own)}
    wanted = set(labels)
    if len(places) < len(own) or len(wanted) < len(labels):
        raise ValueError(f"{name} cannot be matched to {of}: labels repeat")
    problems = [f"lacks the label {label!r}" for label in labels if label not in places]
    problems += [f"has the extra label {label!r}" for label in own if label not in wanted]
    if problems:
        raise ValueError(f"{name} {problems[0]}, so it does not match {of}")
    return np.array([places[label] for label in labels])


def _are_at_odds(own: Any, labels: Any) -> bool:
    """Labels that have nothing in common with A's say nothing of the order."""
    return not own.equals(labels) and bool(own.isin(labels).any())


def in_the_order_of(A: Any, name: str, target: Any, axis: int = 0) -> Any:
    """Return a target with its entries along an axis in the order of A's rows."""
    if not (is_pandas(A) and is_pandas(target) and _are_at_odds(target.axes[axis], A.index)):
        return target
    order = order_of(name, target.axes[axis], A.index, "the rows of A")
    return target.take(order, axis=axis % target.ndim)


def check_candidates_order(A: Any, **per_candidate: Any) -> None:
    for name, value in per_candidate.items() if is_pandas(A) else ():
        if is_pandas(value) and value.ndim == 1 and _are_at_odds(value.index, A.columns):
            raise ValueError(
                f"the labels of {name} are not the columns of A in their order; pass "
                f"{name}.reindex(A.columns), or its to_numpy() to go by position"
            )
