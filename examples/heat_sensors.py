"""Choose 12 thermometers that reveal the first temperatures of a plate, from its solver."""

import numpy as np
from matplotlib import pyplot
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

import qlasso_xp as qx

SIDE, READINGS = 48, 4
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE)) * SIDE**2
laplacian, identity = sparse.kronsum(line, line), sparse.eye_array(SIDE**2)
step = splu(sparse.csc_array(identity + 2e-3 * laplacian))
sites = np.arange(SIDE**2).reshape(SIDE, SIDE)[2::4, 2::4].ravel()


def forward(fields):
    """Each site's readings follow one another."""
    readings = []
    for _ in range(READINGS):
        fields = step.solve(fields)
        readings.append(fields[sites])
    return np.stack(readings, axis=1).reshape(len(sites) * READINGS, -1)


def adjoint(readings):
    readings = readings.reshape(len(sites), READINGS, -1)
    fields = np.zeros((SIDE**2, readings.shape[2]))
    for time in reversed(range(READINGS)):
        fields[sites] += readings[:, time]
        fields = step.solve(fields, trans="T")
    return fields


shape = len(sites) * READINGS, SIDE**2
heat = LinearOperator(shape, forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=float)

# The prior is given by its sparse precision, so its covariance is a solve.
root = (identity + laplacian / 50) / SIDE
precision = splu(sparse.csc_array(root @ root))
prior = LinearOperator((SIDE**2,) * 2, precision.solve, matmat=precision.solve, dtype=float)

design = qx.optimal_design(
    heat, 12, prior_cov=prior, responses=READINGS, noise_var=0.01, repeats=False
)
print(design)

if __name__ == "__main__":
    rows = adjoint(np.kron(np.eye(len(sites))[:, design.indices], np.eye(READINGS)))
    spread = prior @ rows
    system = rows.T @ spread + 0.01 * np.eye(rows.shape[1])
    explained = np.sum(spread * np.linalg.solve(system, spread.T).T, axis=1)
    image = pyplot.imshow(explained.reshape(SIDE, SIDE), origin="lower")
    pyplot.colorbar(image, label="variance that the readings remove")
    pyplot.plot(*np.divmod(sites[design.indices], SIDE)[::-1], "wo")
    pyplot.savefig("heat_sensors.png", dpi=80, bbox_inches="tight")
