"""Stand in for 1,000 points by 25 weighted ones, so that a dear function's mean takes 25 calls."""

import numpy as np
from matplotlib import pyplot

import qlasso_xp as qx

rng = np.random.default_rng(0)
angles = rng.uniform(0, 4.5, 1000)
points = np.c_[np.cos(angles), np.sin(angles)] + 0.15 * rng.standard_normal((1000, 2))

rule = qx.imse_design(points, 25, target="mean", kernel="gaussian", theta=1.5)
nodes, weights = points[rule.indices], rule.quadrature_weights


def function(x):
    return np.sin(2 * x[:, 0]) * np.exp(x[:, 1])


error = abs(weights @ function(nodes) - function(points).mean())
chance = function(points).std() / 25**0.5
print(f"The rule is off by {error:.1e}, and 25 random points would be by about {chance:.1e}.")

if __name__ == "__main__":
    pyplot.plot(*points.T, ".", color="0.8")
    pyplot.scatter(*nodes.T, s=2000 * np.abs(weights), zorder=2)
    pyplot.gca().set_aspect("equal")
    pyplot.savefig("quadrature.png", dpi=80, bbox_inches="tight")
