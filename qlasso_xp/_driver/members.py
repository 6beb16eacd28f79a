"""What an eager solve knows of its problems, as arrays with a row for each, and their joining."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlasso_backends import Array, Backend, map_arrays

from .._core.certificate import Iterate
from .._tuning.planning import Standing
from .stopping import History, new_history
from .supports import widened


class Task(NamedTuple):
    target: Array
    lam: Array


class Tally(NamedTuple):
    number: Array  # the problem's place in its batch
    n_iter: Array
    # What the last pool counts for if it brought no progress: 1 if the solver itself ended it.
    stall_weight: Array
    steps: Array  # in the last pool
    before: Standing  # on entering it

    def after(self, steps: int, stall_weight: Array, before: Standing) -> "Tally":
        zero = 0 * self.steps
        return Tally(self.number, self.n_iter + steps, zero + stall_weight, zero + steps, before)


class Members(NamedTuple):
    # On the host.
    tally: Tally
    # On the state backend.
    task: Task
    iterate: Iterate
    damping: Array  # Newton's
    history: History


def new_members(state_backend: Backend, task: Task, iterate: Iterate) -> Members:
    batch = tuple(task.lam.shape)
    zero = np.zeros(batch, int)[()]
    number = np.arange(zero.size).reshape(batch)[()]
    tally = Tally(number, zero, zero + 1.0, zero, Standing(zero + 1.0, zero, zero, zero))
    return Members(
        tally, task, iterate, state_backend.full(batch, 0), new_history(state_backend, batch)
    )


def with_batch_axis(tree: Array) -> Array:
    """Make a batch of one problem on the host."""
    return map_arrays(lambda array: np.asarray(array)[None], tree)


def those(host: Backend, tree: Array, flags: Array) -> Array:
    return tree if flags.all() else host.members(tree, np.flatnonzero(flags))


def joined(state_backend: Backend, trees: Sequence[Array], p: int) -> Array:
    """Put batches one after another, with the supports of their iterates padded to one length."""
    first = trees[0]
    if len(trees) == 1:
        return first
    if isinstance(first, Iterate):
        width = max(tree.index.shape[1] for tree in trees)
        trees = [
            (*widened(state_backend, tree.index, tree.coef, width, p), *tree[2:]) for tree in trees
        ]
    if isinstance(first, tuple):
        parts = [joined(state_backend, fields, p) for fields in zip(*trees, strict=True)]
        return tuple.__new__(type(first), parts)
    return (
        np.concatenate(trees) if isinstance(first, np.ndarray) else state_backend.xp.concat(trees)
    )


def in_order(
    state_backend: Backend, trees: Sequence[Array], numbers: Sequence[Array], p: int
) -> Array:
    """Join batches, and sort their problems by some numbers on the host."""
    tree = joined(state_backend, trees, p)
    every = joined(state_backend, numbers, p)
    if every.ndim == 0 or (every[1:] > every[:-1]).all():
        return tree
    return state_backend.members(tree, every.argsort())
