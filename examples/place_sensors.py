"""Place 12 sensors in an L-shaped hall, where the error near the entrance counts five times."""

import numpy as np

import qlasso_xp as qx

x, y = (axis.ravel() for axis in np.meshgrid(np.arange(40.0), np.arange(30.0)))
sites = np.column_stack([x, y])[(x < 18) | (y < 14)]
importance = 1 + 4 * (np.hypot(*sites.T) < 10)

# Temperatures stay correlated over about six metres.
design = qx.imse_design(sites, 12, kernel="matern52", theta=1 / 6, measure=importance)
print(design)
print(sites[design.counts > 0])
