# Products for the homotopy that read their rows once, where BLAS would read them several times.


def project_out(const double[:, ::1] rows, double[::1] vector, double[::1] parts):
    """Take a vector's parts along some orthonormal rows out of it, twice over, and add them up."""
    cdef size start, count, i, step, m = rows.shape[1], blocks = (rows.shape[0] + 3) // 4
    cdef double found[4]
    with nogil:
        # The second sweep runs backwards, to begin with the rows that are still in the cache.
        for step in range(2 * blocks):
            start = 4 * min(step, 2 * blocks - 1 - step)
            count = min(4, rows.shape[0] - start)
            products(&rows[start, 0], count, m, m, &vector[0], found)
            subtract_rows(&rows[start, 0], count, m, m, found, 1, &vector[0])
            for i in range(count):
                parts[start + i] += found[i]


def few_products(const double[:, ::1] rows, const double[:, ::1] vectors, double[:, ::1] out):
    """Write the product of each vector with each row."""
    cdef size start, k, m = rows.shape[1]
    with nogil:
        for start in range(0, rows.shape[0], 4):
            for k in range(vectors.shape[0]):
                products(&rows[start, 0], min(4, rows.shape[0] - start), m, m, &vectors[k, 0],
                         &out[k, start])
