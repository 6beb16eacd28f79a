"""A random field's kernel, its expansion, and the search among its sites."""

# So many values of a kernel stay in the cache, and each costs this much work.
CACHED_VALUES, EVALUATION = 2**16, 100
# A kernel's diagonal is taken from square blocks of twice so many points.
KERNEL_BLOCK = 48

# Up to this many points the expansion is exact; beyond, it comes from fewer landmarks.
EXACT_POINTS = 2500
LANDMARKS = 1000
# Landmark eigenfunctions beyond the rank that the final ones are combined from.
OVERSAMPLING = 48
# So many features of a field are held in float32, if the noise is this share of its variance.
FLOAT32_ENTRIES, FLOAT32_NOISE = 2**22, 1e-3

# The search sees every site and every target if they make at most so many pairs, and greedy
# selection reads at most so many numbers.
EXACT_PAIRS, EXACT_READS = 2**25, 4e9
# Otherwise it first sees so many pairs and targets, with at least so many of each for a sensor.
COARSE_PAIRS, COARSE_TARGETS, PER_SENSOR = 2**22, 4096, 7
# It adds sites of high signal-to-noise ratio, from ever smaller top groups that shrink by this
# factor. Each group adds at most the number of sites over this.
STRONG_SHARE = 8
# Then it sees so many targets, and sites near the sensors: so many, and between these for each.
FINE_TARGETS, NEAR_SITES, NEAR_PER_SENSOR = 8192, 1400, (6, 24)
# A site's chance falls with this power of its rank among a sensor's neighbours.
NEARNESS = 0.7
# The spectrum of the targets comes from this many for each sensor, within so much work.
LANDMARKS_PER_SENSOR, SPECTRUM_WORK = 6, 3e11
# The eigenvalues of a matrix cost this many times the cube of its order.
EIGENVALUES = 3

# From this many coordinates on, a tree is slower than looking at every point.
MANY_COORDINATES = 16
# A median distance is that among so many points.
MEDIAN_POINTS = 1500
