"""A random field's kernel, its expansion, and the search among its sites."""

import math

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
# Otherwise it first sees so many pairs and targets.
COARSE_PAIRS, COARSE_TARGETS = 2**22, 4096
# It sees at least so many sites for each sensor, and so many targets, or it would fit their errors.
SITES_PER_SENSOR, TARGETS_PER_SENSOR = 5, 10
# Greedy selection on those makes about so many passes.
COARSE_PASSES = 12
# It adds sites of high signal-to-noise ratio, from ever smaller top groups that shrink by this
# factor. Each group adds at most the number of sites over this.
STRONG_SHARE = 8
# Then it sees so many targets, and moves groups of so many sensors among so many sites near them.
FINE_TARGETS, GROUP, NEAR_SITES = 8192, 40, 400
# A group takes so many steps for each sensor, which by the kernel are about this much work.
GROUP_STEPS, GROUP_WALK = 12, 5e8
# The work for their rounds, and what a round must gain.
FINE_WORK, WORTH_A_REFINEMENT = 2.8e10, 0.001
# A site's chance falls with this power of its rank among a sensor's neighbours.
NEARNESS = 1.0
# The targets' spectrum comes from so many landmarks for each sensor, within so much work.
LANDMARKS_PER_SENSOR, SPECTRUM_WORK = 6, 3e11
# It counts so many sensors more than there are, and those beyond so many as halves.
SPARE_SENSORS, MANY_SENSORS = 20, 160
# The eigenvalues of a matrix cost this many times the cube of its order.
EIGENVALUES = 3

# From this many coordinates on, a tree is slower than looking at every point.
MANY_COORDINATES = 16
# A median distance is that among so many points.
MEDIAN_POINTS = 1500


def spectrum_landmarks(targets: int, sensors: int, effort: float, work: float) -> int:
    each = max(LANDMARKS_PER_SENSOR * math.sqrt(min(effort, 4)), 2)
    counted = SPARE_SENSORS + min(sensors, (sensors + MANY_SENSORS) / 2)
    work = min(work, SPECTRUM_WORK)
    for_the_products = math.sqrt(work / targets)
    for_the_eigenvalues = math.cbrt(work / EIGENVALUES)
    return int(min(each * counted, for_the_products, for_the_eigenvalues))
