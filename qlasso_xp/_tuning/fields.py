"""The expansion of a random field, and the search among its sites."""

# Up to this many points the expansion is exact; beyond, it comes from fewer landmarks.
EXACT_POINTS = 2500
LANDMARKS = 1000
# Landmark eigenfunctions beyond the rank that the final ones are combined from.
OVERSAMPLING = 48
# A block of the kernel with this many rows stays in the cache.
KERNEL_BLOCK = 48

# So many features of a field are held in float32, if the noise is this share of its variance.
FLOAT32_ENTRIES, FLOAT32_NOISE = 2**22, 1e-3

# The search integrates over this many points, and moves sensors among this many sites.
QUADRATURE = 2500
SITES = 2048
# The variances that are left are found for so many points at a time.
VARIANCE_BLOCK = 2048

# From this many coordinates on, a tree is slower than looking at every point, which takes
# blocks of so many distances.
MANY_COORDINATES = 16
DISTANCE_BLOCK = 2**22
# A median distance is that among so many points.
MEDIAN_POINTS = 1500
