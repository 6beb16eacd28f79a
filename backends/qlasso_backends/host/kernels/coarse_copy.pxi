# An 8-bit copy of A, from which a pass bounds every score.
#
# A column is a = s(q + e), with integer codes q, and a vector is y = t(v + f) likewise in 16 bits.
# The product q·v is exact in integers, and by Cauchy–Schwarz
#
#     |a·y − st q·v| ≤ s (‖e‖‖y‖ + ‖q‖‖tf‖),  with ‖q‖ ≤ 127√m.
#
# Both ‖e‖ and ‖tf‖ are measured, so the bound holds however badly 8 bits describe a column.

# The codes are read in runs of this many.
cdef size RUN = 64
# Bounds are raised by this share, and ‖e‖ by this much for each entry, to cover their own rounding.
cdef double ALLOWANCE = 1e-4


cdef struct Rounded:
    double step  # t
    double norm  # ‖y‖
    double lost  # the part of the bound that is the same for every column, over s


cdef Rounded round_vector(const double* vector, size m, int16_t* codes) noexcept nogil:
    cdef double top = 1e-290, squares = 0, lost = 0, value
    cdef size t
    for t in range(m):
        top = max(top, fabs(vector[t]))
    # The products' sum must fit in 32 bits.
    cdef double step = top / min(32767, 2147483647 // (128 * m))
    for t in range(m):
        value = vector[t] / step
        codes[t] = <int16_t>(value + (0.5 if value > 0 else -0.5))
        squares += value * value
        lost += (value - codes[t]) * (value - codes[t])
    cdef double norm = step * sqrt(squares) * (1 + ALLOWANCE)
    return Rounded(step, norm, sqrt(m) * (128 * step * sqrt(lost) + ALLOWANCE * norm))


@final
cdef class CoarseCopy:
    cdef size m, padded
    cdef int8_t[::1] codes
    cdef double[::1] steps
    cdef float[::1] losses  # ‖e‖, raised for its own rounding

    def __init__(self, size m, size p):
        self.m, self.padded = m, (m + RUN - 1) // RUN * RUN
        self.codes = np.empty(m * p + RUN, np.int8)
        self.steps, self.losses = np.empty(p), np.empty(p, np.float32)

    cdef inline double radius(self, size i, Rounded* vector) except? -1 nogil:
        return self.steps[i] * (self.losses[i] * vector.norm + vector.lost)

    def bound(self, size start, size stop, const double[:, ::1] vectors, floating[:, ::1] bounds):
        """Write upper bounds on some |a·y|, and return a lower bound on the largest of them."""
        cdef size i = start, count, j, k, m = self.m
        cdef int16_t[:, ::1] codes = np.zeros((len(vectors) + 3, self.padded), np.int16)
        cdef double[:, ::1] rounded = np.empty((len(vectors), sizeof(Rounded) // sizeof(double)))
        cdef Rounded* y = <Rounded*>&rounded[0, 0]
        cdef double sums[4][TILE]
        cdef double estimate, radius, reached = 0
        with nogil:
            for k in range(vectors.shape[0]):
                y[k] = round_vector(&vectors[k, 0], m, &codes[k, 0])
            while i < stop:
                count = min(TILE, stop - i)
                for k in range(vectors.shape[0]):
                    if vectors.shape[0] == 1:
                        code_products(&self.codes[i * m], m, NULL, count, &codes[k, 0],
                                      self.padded, sums[0])
                    elif k % 4 == 0:
                        code_cross_products(&self.codes[i * m], m, count, &codes[k, 0],
                                            self.padded, sums[0])
                    for j in range(count):
                        estimate = fabs(sums[k % 4][j]) * y[k].step * self.steps[i + j]
                        radius = self.radius(i + j, y + k)
                        # The last factor covers the rounding to float32.
                        bounds[k, i + j] = (estimate + radius) * (1 + 2e-7)
                        reached = max(reached, estimate - radius)
                i += count
        return reached


def survey(const floating[:, :] A, size start, size stop, const floating[::1] vector,
           floating[::1] scores, floating[::1] squares, CoarseCopy copy):
    """Find |a·y| and ‖a‖² for some columns of a contiguous A, and round them into any copy."""
    cdef size m = A.shape[0], stride = A.strides[0] // sizeof(floating), i = start, count, j
    cdef double steps[TILE]
    cdef float losses[TILE]
    cdef int8_t* codes
    with nogil:
        while i < stop:
            count, codes = min(TILE, stop - i), NULL if copy is None else &copy.codes[i * m]
            if stride == 1:
                round_columns(&A[0, i], count, m, &vector[0], &scores[i], &squares[i], codes,
                              steps, losses)
            else:
                round_tile(&A[0, i], count, m, stride, &vector[0], &scores[i], &squares[i], codes,
                           steps, losses)
            for j in range(count if codes else 0):
                copy.steps[i + j] = steps[j]
                copy.losses[i + j] = sqrt(losses[j]) * (1 + ALLOWANCE + 1e-7 * m)
            i += count
