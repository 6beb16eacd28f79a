"""`region`: the settings that could be run, described and not listed."""

import math
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from qlasso_backends import is_array

from ..._core.arguments import check_count
from ..._tables.arrays import NUMBER
from ..._tables.settings import read_settings, refuse_a_pair
from .linear_limits import Limit, limit_text, read_linear_limits
from .space import Space

# `candidates` refuses to make more rows than this.
MOST_ROWS = 2 * 10**7


class Levels(tuple[Any, ...]):
    """Unlike a plain pair, these cannot be taken for a range when they are passed to `region`."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle names no private class."""
        return tuple, (tuple(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """Levels and ranges of factors, from `region`. The arguments of that are its attributes."""

    levels: dict[Any, tuple[Any, ...]]
    ranges: dict[Any, tuple[float, float]]
    mixture: tuple[Any, ...]
    where: Callable[[dict[Any, Any]], Any] | None
    _categories: tuple[Any, ...]  # the factors whose levels are labels
    limits: tuple[Limit, ...] = ()  # a region stored by version 0.3 lacks them

    def _space(self) -> Space:
        return Space(
            self.levels, self._categories, self.ranges, self.mixture, self.where, self.limits
        )

    def candidates(self, steps: int = 11) -> Any:
        """List the allowed settings, with a grid of `steps` values for each range.

        Returns a pandas DataFrame, or without pandas a dict of columns.
        """
        space = self._space()
        if (size := space.grid_size(check_count("steps", steps, 2))) > MOST_ROWS:
            raise ValueError(
                f"the list would have {size:,} rows, and at most {MOST_ROWS:,} are made; use fewer "
                "steps, levels or factors"
            )
        columns = space.columns(space.grid(steps))
        if find_spec("pandas") is None:
            return columns
        import pandas

        return pandas.DataFrame(
            {k: pandas.Categorical(x) if k in self._categories else x for k, x in columns.items()}
        )

    def __repr__(self) -> str:
        lines = [
            f"{name}: {', '.join(map(str, x[:8]))}{', ...' if len(x) > 8 else ''}"
            for name, x in self.levels.items()
        ]
        lines += [
            f"{name}: from {low:g} to {high:g}" if low < high else f"{name}: {low:g}"
            for name, (low, high) in self.ranges.items()
        ]
        lines += [f"{' + '.join(map(str, self.mixture))} = 1"] * bool(self.mixture)
        lines += map(limit_text, self.limits)
        lines += ["only where allowed"] * (self.where is not None)
        return "\n  ".join(["Region", *lines])


def region(
    levels: Any = None,
    ranges: Any = None,
    *,
    mixture: Any = None,
    where: Any = None,
    limits: Any = None,
) -> Region:
    """Describe the settings that could be run, for `factor_design` and `model_design`.

    Parameters
    ----------
    levels : dict, optional
        For each factor, the values or categories that it can take.
    ranges : dict, optional
        For each factor, the (low, high) between which it can take any value. Equal ends fix it.
    mixture : sequence of names, optional
        Ranges that sum to one.
    where : callable, optional
        Takes a dict of NumPy columns, and returns which of the rows are allowed. The search can
        miss the corners that it makes, so give what is linear as `limits`.
    limits : list of (coefficients, low, high), optional
        Each keeps a weighted sum of numeric factors between two numbers, of which one may be None.
        ``({"salt": 1, "flour": -0.1}, None, 0)`` allows salt up to a tenth of the flour.

    Examples
    --------
    >>> import qlasso_xp as qx
    >>> oven = qx.region({"flour": ["rye", "wheat"]}, {"celsius": (180, 240)})
    >>> qx.factor_design(oven, 4, "linear", target="D").to_frame()["celsius"].tolist()
    [180.0, 240.0, 180.0, 240.0]
    """
    for name, given in {"levels": levels, "ranges": ranges}.items():
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f"{name} must be a dict with an entry for each factor, got {type(given).__name__}"
            )
    levels = levels or {}
    ranges = {name: _read_range(name, x) for name, x in (ranges or {}).items()}
    if both := [name for name in levels if name in ranges]:
        raise ValueError(f"{both[0]!r} has both levels and a range")
    if where is not None and not callable(where):
        raise TypeError(f"where must be a function of a dict of columns, got {where!r}")
    mixture = _read_mixture(mixture, levels, ranges)
    if not levels and not ranges:
        raise ValueError("the region is empty: give the levels or the range of at least one factor")
    factors = [_read_levels(name, x) for name, x in levels.items()]
    categories = [x.name for x in factors if not x.is_number]
    numbers = [name for name in (*levels, *ranges) if name not in categories]
    found = Region(
        {x.name: Levels(x.cells.tolist()) for x in factors},
        ranges,
        mixture,
        where,
        tuple(categories),
        read_linear_limits(limits, numbers, categories),
    )
    if (limited := found._space().limited) is not None:
        limited.check()
    if where is not None:
        _check_room(found._space())
    return found


def _check_room(space: Space) -> None:
    """Raise if `where` allows nothing, or leaves the ranges no room to move in."""
    points = np.repeat(space.sample(16), 64, axis=0)
    steps = 1e-9 * np.random.default_rng(0).standard_normal(points.shape) * (space.high - space.low)
    steps[:, : space.first_range] = 0
    moved = space.bounded(points + steps)
    if (
        space.has_ranges
        and not space.limits
        and not space.allows(moved[np.any(moved != points, axis=1)]).any()
    ):
        raise ValueError(
            "where allows isolated settings only, as an equality does, and most of those would be "
            "missed; give a fixed factor a range like (0.2, 0.2), shares that sum to one as a "
            "mixture, and any other linear equality as one of the limits"
        )


def _read_levels(name: Any, values: Any) -> Any:
    refuse_a_pair(name, values)
    if isinstance(values, set | frozenset):
        values = sorted(values, key=str)
    if isinstance(values, str) or not np.iterable(values):
        raise ValueError(f"the levels of {name!r} must be a list of values, got {values!r}")
    if isinstance(values, Sized) and not len(values):
        raise ValueError(f"the region is empty: {name!r} has no levels")
    values = values.tolist() if is_array(values) and hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, Iterator) else values
    for level in values:
        if isinstance(level, list | tuple | set | Mapping | np.ndarray):
            raise ValueError(
                f"the levels of {name!r} must be a flat list of numbers or labels, but hold "
                f"{level!r}"
            )
        if level is None or (isinstance(level, NUMBER) and not math.isfinite(level)):
            raise ValueError(f"the levels of {name!r} hold {level!r}, which is missing or infinite")
    factor = read_settings("levels", {name: values}).factor(name)
    if len(set(cells := factor.cells.tolist())) < len(cells):
        twice = next(x for k, x in enumerate(cells) if x in cells[:k])
        raise ValueError(f"the levels of {name!r} hold {twice!r} twice")
    return factor


def _read_range(name: Any, ends: Any) -> tuple[float, float]:
    pair = list(ends.tolist() if hasattr(ends, "tolist") else ends) if np.iterable(ends) else []
    if len(pair) != 2 or not all(isinstance(x, NUMBER) and math.isfinite(x) for x in pair):
        raise ValueError(
            f"the range of {name!r} must be a pair (low, high) of finite numbers, got {ends!r}; a "
            "list of values belongs in levels"
        )
    low, high = map(float, pair)
    if low > high:
        raise ValueError(
            f"the range of {name!r} is reversed: its low end {low:g} must be below its high end "
            f"{high:g}"
        )
    return low, high


def _read_mixture(
    names: Any, levels: Any, ranges: dict[Any, tuple[float, float]]
) -> tuple[Any, ...]:
    """Components get the range (0, 1) if none of them has one."""
    if names is None:
        return ()
    names = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if nested := [
        x
        for x in names
        if isinstance(x, list | set | np.ndarray) or (isinstance(x, tuple) and x not in ranges)
    ]:
        raise ValueError(
            f"mixture must be a flat list of names, but holds {nested[0]!r}; a region has one "
            "mixture, and any further sum can be one of its limits"
        )
    if len(set(names)) < max(2, len(names)):
        raise ValueError(f"mixture must name two or more distinct ranges, got {names!r}")
    if not any(name in ranges or name in levels for name in names):
        ranges |= dict.fromkeys(names, (0.0, 1.0))
    for name in names:
        if name not in ranges:
            instead = ", but levels" if name in levels else ""
            raise ValueError(
                f"the mixture's component {name!r} has no range{instead}; "
                f"give it one, as in ranges={{{name!r}: (0, 1)}}"
            )
        if ranges[name][0] < 0:
            raise ValueError(
                f"the mixture's component {name!r} is a share, so its range cannot start below 0"
            )
    least, most = (math.fsum(ranges[name][end] for name in names) for end in (0, 1))
    if least > 1 - 1e-12 or most < 1 + 1e-12:
        ends, total = ("low", least) if least > 1 - 1e-12 else ("high", most)
        outcome = "has one blend only" if abs(total - 1) <= 1e-12 else "cannot sum to one"
        raise ValueError(
            f"the mixture {outcome}: the {ends} ends of its ranges sum to {total:g}; they are "
            "shares of one, not percentages"
        )
    if sum(ranges[name][0] < ranges[name][1] for name in names) < 2:
        raise ValueError("the mixture has one blend only: all of its components but one are fixed")
    return names
