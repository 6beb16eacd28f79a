"""The rounds that were run before a design: earlier designs, their histories, and tables."""

from collections import Counter
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, is_array

from ..._tables.arrays import on_host, read_small, read_table
from ..._tables.frames import columns_of, is_series, row_labels
from ..._tables.labels import is_pandas
from ..read.earlier_runs import read_earlier_runs
from ..read.used import Used, run_keys
from .design import Design

FORGOTTEN = (
    "observed is a design that was stored by version 0.4 or earlier, and so does not hold the runs "
    "that it had observed itself; list every round, as in observed=[first, second]"
)


class Round(NamedTuple):
    """A design keeps these as plain tuples, so that its pickle names no class."""

    runs: Any  # a row for each run, or the user's own table
    noise: Any = None  # if that was stated
    # Of a design: how many candidates it had, or 0 for a region, and each run's place and label.
    origin: tuple[int, Array, Any] | None = None


class Earlier(NamedTuple):
    """`observed` and `observed_noise_var` as the readers take them, with the rounds behind them."""

    runs: Any
    noise: Any
    rounds: list[Round]

    def used(self, repeats: Any) -> Used:
        """Return the runs of the designs among them, if those may not be made again."""
        is_barring = isinstance(repeats, bool | np.bool_) and not repeats
        return Used([(x.runs, *x.origin) for x in self.rounds if is_barring and x.origin])

    def carried_by(self, design: Design) -> Design:
        kept = ((_copy(x.runs), _copy(x.noise), x.origin) for x in self.rounds)
        return replace(design, _history=tuple(kept))


def read_earlier(observed: Any, noise: Any = None, noise_var: Any = None) -> Earlier:
    """Let a design stand for its runs and its history, alone or in a list with others.

    A round that is listed, and is also in the history of a listed design, counts once.
    """
    parts = observed if isinstance(observed, list | tuple) else [observed]
    designs = [x for x in parts if isinstance(x, Design)]
    if not designs:
        is_none = observed is None or (isinstance(observed, list | tuple | dict) and not observed)
        return Earlier(observed, noise, [] if is_none else [Round(observed, noise)])
    forgetful = [x for x in designs if "observed" in dict(x._about) and not x._history]
    if len(forgetful) == len(parts):
        raise ValueError(FORGOTTEN)
    listed = [_round_of(x) if isinstance(x, Design) else Round(x) for x in parts]
    histories = [[Round(*y) for y in x._history] if isinstance(x, Design) else [] for x in parts]
    like = designs[0]._run_by_run()
    listed = [_like(f"observed[{k}]", x, like) for k, x in enumerate(listed)]
    histories = [[_like("observed's history", y, like) for y in x] for x in histories]
    hidden = _not_listed(listed, histories)
    rounds = [*hidden, *_with_noise(listed, noise)]
    if hidden and (noise is not None or any(x.noise is not None for x in hidden)):
        noise = _joined_noise(rounds, noise_var)
    return Earlier(_joined([x.runs for x in rounds]), noise, rounds)


def _copy(value: Any) -> Any:
    is_foreign = is_array(value) and not isinstance(value, np.ndarray)
    return np.array(on_host(value)) if is_foreign else deepcopy(value)


def _length(runs: Any) -> int:
    return len(next(iter(runs.values())) if isinstance(runs, dict) else runs)


def _round_of(design: Design) -> Round:
    places, counts, _ = design._runs()
    labels = None
    if is_pandas(design.counts):
        labels = np.repeat(np.fromiter(places.tolist(), object), counts)
        places = np.flatnonzero(design.counts)
    size = 0 if design._is_of_a_region else design.counts.shape[0]
    return Round(design._run_by_run(), None, (size, np.repeat(places, counts), labels))


def _like(name: str, made: Round, like: Any) -> Round:
    """Bring a round to the form of a design's runs: an array, or a dict of columns."""
    runs = made.runs
    noise = made.noise
    names = list(like) if isinstance(like, dict) else None
    if names is not None and len(names) == 1 and is_series(runs):
        runs = {names[0]: runs}
    if names is not None and (columns_of(runs) is not None or np.ndim(runs) == 2):
        done, order, noise = read_earlier_runs(runs, noise, names, name)
        if not done.columns or set(done.names()).isdisjoint(names):
            raise ValueError(f"{name} lacks the column {names[0]!r}, which the designs have")
        cells = {x.name: x.cells[order] for x in done.columns if x.name in names}
        return made._replace(runs=cells, noise=noise)
    if noise is not None:
        noise = read_small("observed_noise_var", noise, row_labels(runs), (0,))
    if names is not None:
        columns = np.array(runs, object).reshape(-1, len(names)).T
        return made._replace(runs=dict(zip(names, columns, strict=True)), noise=noise)
    runs = np.column_stack(list(runs.values())) if isinstance(runs, dict) else runs
    rows = on_host(read_table(name, runs).values)
    rows = rows[None] if rows.shape == like.shape[1:] else rows
    rows = rows.reshape(-1) if like.ndim == 1 and rows.shape[1:] == (1,) else rows
    if rows.size and like.ndim > 1 and rows.shape[-1] != like.shape[-1]:
        raise ValueError(
            f"{name} has runs of shape {rows.shape[1:]}, but a design's have {like.shape[1:]}"
        )
    return made._replace(runs=rows if rows.size else like[:0], noise=noise)


def _not_listed(listed: list[Round], histories: list[list[Round]]) -> list[Round]:
    """Return the rounds of the histories that no entry of the list stands for."""
    every = [x.runs for x in (*listed, *(y for history in histories for y in history))]
    names = _shared_names(every)

    def key(made: Round) -> tuple[Any, ...]:
        return tuple(sorted(run_keys(made.runs, names)))

    own = [key(x) for x in listed]
    pasts = [Counter(map(key, x)) for x in histories]
    lacking: Counter[Any] = Counter()
    for past in pasts:
        # An entry is part of a history if its own history is too.
        lacking |= past - Counter(
            x for x, before in zip(own, pasts, strict=True) if before + Counter([x]) <= past
        )
    hidden = []
    for made in (y for history in histories for y in history):
        if lacking[found := key(made)] > 0:
            lacking[found] -= 1
            hidden.append(made)
    return hidden


def _shared_names(tables: list[Any]) -> list[Any] | None:
    if not isinstance(tables[0], dict):
        return None
    return [name for name in tables[0] if all(name in x for x in tables)]


def _with_noise(listed: list[Round], noise: Any) -> list[Round]:
    """Share out `observed_noise_var`, which is about the runs that are listed."""
    if noise is None or callable(noise):
        return listed
    values = read_small("observed_noise_var", noise, None)
    ends = [0]
    for made in listed:
        ends.append(ends[-1] + _length(made.runs))
    if values.shape[:1] != (ends[-1],):
        values = np.broadcast_to(values, (ends[-1], *values.shape))
    return [x._replace(noise=values[ends[k] : ends[k + 1]]) for k, x in enumerate(listed)]


def _joined_noise(rounds: list[Round], noise_var: Any) -> Array:
    if any(x.noise is None for x in rounds) and not np.isscalar(noise_var):
        raise ValueError(
            "some of the earlier rounds have an observed_noise_var and others have none; as "
            "noise_var is not one number, list every round and give observed_noise_var for them all"
        )
    parts = [np.asarray(noise_var if x.noise is None else x.noise, float) for x in rounds]
    width = max(x.shape[1] if x.ndim == 2 else 1 for x in parts)
    columns = [
        np.broadcast_to(x[:, None] if x.ndim == 1 else x, (_length(made.runs), width))
        for x, made in zip(parts, rounds, strict=True)
    ]
    return np.concatenate(columns) if width > 1 else np.concatenate(columns)[:, 0]


def _joined(tables: list[Any]) -> Any:
    if (names := _shared_names(tables)) is not None:
        return {name: [cell for x in tables for cell in x[name].tolist()] for name in names}
    if len({x.shape[1:] for x in tables}) > 1:
        tables = [x.reshape(-1, x.shape[-1]) for x in tables]
    return np.concatenate(tables)
