# The door to the Newton kernel. Nothing passes unless it has the layout of `team/designs.h`.


cdef int describe(array, size count, size each, size itemsize, Given* given) except -1:
    cdef bint is_shared = array is not None and len(array) == 1
    given.floats = packed(array, each if is_shared else count * each, itemsize)
    given.step = 0 if is_shared else each
    return 0


def solve_designs(size first, size stop, settings, rows, targets, known, lower, upper, start,
                  weights, rounds, outcomes):
    cdef Designs designs
    cdef size count = len(weights), itemsize = weights.itemsize, n, q, m, r = targets.shape[2]
    cdef int has_memory
    _, n, q, m = rows.shape
    if min(n, q, m, r, settings.capacity, settings.offers) < 1 or itemsize not in (4, 8):
        raise ValueError("the kernel needs float32 or float64, and sizes of at least one")
    designs.is_single = itemsize == 4
    designs.count, designs.n, designs.q, designs.m, designs.r = count, n, q, m, r
    designs.settings = settings
    describe(rows, count, n * q * m, itemsize, &designs.rows)
    describe(targets, count, m * r, itemsize, &designs.targets)
    describe(known, count, m * m, itemsize, &designs.known)
    describe(lower, count, n, itemsize, &designs.lower)
    describe(upper, count, n, itemsize, &designs.upper)
    describe(start, count, n, itemsize, &designs.start)
    designs.weights = packed(weights, count * n, itemsize, PyBUF_WRITABLE)
    designs.rounds = <int*>packed(rounds, count, sizeof(int), PyBUF_WRITABLE)
    designs.outcomes = <int*>packed(outcomes, count, sizeof(int), PyBUF_WRITABLE)
    with nogil:
        has_memory = kernels.solve_designs(&designs, first, min(stop, count))
    if not has_memory:
        raise MemoryError(f"no memory for Newton's method on {n} candidates")
