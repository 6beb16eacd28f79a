"""Read a statistician's question: the prior, the noise, the target and the runs already made."""

from typing import Any, NamedTuple

import numpy as np

from qlasso_backends import Array, backend_for, host_backend

from ..._core.arguments import check_choice
from ..._core.criteria import DETERMINANT, LINEAR, Criterion
from ..._core.memory import require_factor
from ..._tables.arrays import Table, column_order, label_at, on_host, read_small
from ..._tables.labels import is_pandas
from .prior import Prior, read_prior

CRITERIA = {
    "A": "A, the summed variance of the parameters",
    "I": "I, the mean variance of predictions at the candidates",
    "D": "D, the generalised variance det(covariance)^(1/m)",
    "c": "c, the variance of one linear combination",
    "L": "L, the summed variance of predictions at the target's rows",
}
INFORMATION = "information, det(I + K/noise)^(−1/k) over the k measurements"
OVER_THE_REGION = "I, the mean variance of predictions over the region"


class Question(NamedTuple):
    candidates: Table
    target: str | Array  # a criterion's letter, or rows (k, m)
    prior: Prior
    deviations: Array  # of the noise: a number, (p,) or (p, q)
    observed: Array  # (k, m)
    observed_deviations: Array  # (k, 1)
    criterion: Criterion = LINEAR
    accuracy: float = 0.0  # the rows' relative error, if that is more than their rounding
    wording: str = ""  # the criterion's, if its letter does not say it

    @property
    def precision(self) -> str:
        """What a refusal adds, as it cannot tell a dependence from a rounding error."""
        bits = 8 * backend_for({"candidates": self.candidates.values}).itemsize
        return f" (judged to the precision of float{bits})"

    @property
    def is_information(self) -> bool:
        """Whether D is to be reported as the share of variance left where the runs measure."""
        return self.wording == INFORMATION

    @property
    def is_custom(self) -> bool:
        return self.criterion not in (LINEAR, DETERMINANT)

    @property
    def letter(self) -> str:
        if isinstance(self.target, str):
            return self.target
        return "c" if len(self.target) == 1 else "L"


class Asked(NamedTuple):
    """The arguments of a question, as the user gave them."""

    target: Any
    prior_cov: Any
    noise_var: Any
    observed: Any
    observed_noise_var: Any

    @property
    def needs_every_term(self) -> bool:
        return self.prior_cov is None and isinstance(self.target, str)


def read_question(
    table: Table,
    target: Any,
    prior_cov: Any,
    noise_var: Any,
    observed: Any,
    observed_noise_var: Any,
) -> Question:
    shape = table.values.shape
    noise = read_noise("noise_var", noise_var, table.rows, tuple(shape[:-1]))
    criterion = criterion_named(target)
    wording = ""
    if isinstance(target, Criterion):
        criterion = target
        wording = type(target).__name__
        target = "A"
    prior = read_prior(prior_cov, table)
    target = _read_target(target, table)
    if observed is None and observed_noise_var is not None:
        raise ValueError("observed_noise_var was given without observed")
    rows = np.zeros((0, shape[-1]))
    variances = np.zeros((0, 1))
    if observed is not None and not is_empty(observed):
        rows, variances = _read_observed(table, observed, observed_noise_var, noise)
    return Question(
        table, target, prior, np.sqrt(noise), rows, np.sqrt(variances), criterion, wording=wording
    )


def criterion_named(target: Any) -> Criterion:
    return DETERMINANT if isinstance(target, str) and target == "D" else LINEAR


def is_empty(rows: Any) -> bool:
    return (
        not rows if isinstance(rows, list | tuple) else 0 in tuple(getattr(rows, "shape", ()))[:1]
    )


def read_noise(
    name: str, value: Any, labels: Any, shape: tuple[int, ...], *, allow_zero: bool = False
) -> Array:
    noise = read_small(name, value, labels, (0,))
    if len(shape) == 2 and noise.shape in (shape[1:], (1, shape[1])) and noise.shape != shape[:1]:
        noise = np.broadcast_to(noise, shape)
    if noise.shape not in ((), shape[:1], shape):
        responses = f", one per response ({shape[-1]}) or both" if len(shape) == 2 else ""
        raise ValueError(
            f"{name} must be one number or one per row ({shape[0]}){responses}, got {noise.shape}"
        )
    if np.any(bad := noise < 0 if allow_zero else noise <= 0):
        label = label_at(labels, int(np.argwhere(np.atleast_1d(bad))[0, 0]))
        where = f" in row {label!r}" if noise.ndim else ""
        sign = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be {sign}, but is {noise.min():g}{where}")
    return noise


def _read_target(target: Any, table: Table) -> str | Array:
    m = table.values.shape[-1]
    if isinstance(target, str):
        if target == "G":
            raise ValueError(
                "target='G' is not offered; use 'D', whose optimal weights also minimise the "
                "largest variance of a prediction"
            )
        check_choice("target", target, ("A", "I", "D"))
        require_factor(host_backend(), m, f"target={target!r}", "give the rows to predict instead")
        return target
    rows = read_small("target", target, table.columns)
    if rows.ndim == 0 or rows.shape[-1] != m or rows.size == 0:
        raise ValueError(
            f"target must be 'A', 'I', 'D', {m} coefficients or rows of {m} columns, got "
            f"{rows.shape}{column_order(table)}"
        )
    return rows.reshape(-1, m)


def _read_observed(
    table: Table, observed: Any, observed_noise_var: Any, noise: Array
) -> tuple[Array, Array]:
    """Return the measured rows, and a column of their noise variances."""
    m = table.values.shape[-1]
    rows = np.atleast_2d(read_small("observed", observed, table.columns))
    if rows.shape[-1] != m or rows.ndim > 3:
        raise ValueError(f"observed must hold rows of {m} columns, got shape {rows.shape}")
    if observed_noise_var is not None:
        labels = observed.index if is_pandas(observed) and observed.ndim == 2 else None
        noise = read_noise("observed_noise_var", observed_noise_var, labels, rows.shape[:-1])
    elif noise.ndim == 2 and np.all(noise == noise[0]) and rows.shape[-2] == noise.shape[1]:
        noise = noise[0] if rows.ndim == 2 else noise[:1]
    elif noise.ndim:
        noise = _noise_of_equal_candidates(on_host(table.values), noise, rows)
    noise = noise.reshape(noise.shape + (1,) * (rows.ndim - 1 - noise.ndim))
    return rows.reshape(-1, m), np.broadcast_to(noise, rows.shape[:-1]).reshape(-1, 1)


def _noise_of_equal_candidates(candidates: Array, noise: Array, rows: Array) -> Array:
    found = []
    last_cells = candidates.reshape(len(candidates), -1)[:, -1]
    for number, row in enumerate(rows):
        near = np.flatnonzero(last_cells == row.flat[-1])
        matches = noise[[k for k in near if np.array_equal(candidates[k], row)]]
        if not len(matches) or np.any(matches != matches[0]):
            raise ValueError(
                f"noise_var differs between candidates, and row {number} of observed does not "
                "identify one of them; give its noise in observed_noise_var"
            )
        found.append(matches[0])
    return np.array(found)
