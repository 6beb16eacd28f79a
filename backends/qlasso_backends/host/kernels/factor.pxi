# An upper triangular R with RᵀR = H, and a right side w = R⁻ᵀg, as columns come and go.


@final
cdef class Factor:
    cdef size order, stride
    cdef double[:, ::1] upper
    cdef double[::1] half  # w
    cdef double[::1] carry

    def __init__(self, size capacity):
        # Rows that lie a power of two apart would evict each other from the cache.
        self.order, self.stride = 0, (capacity + 8) | 8
        self.upper = np.empty((capacity + 1, self.stride))
        self.half, self.carry = np.empty((2, self.stride))

    cdef int forward(self, double* rows, size stride, size count) except -1 nogil:
        """Overwrite some right sides, a row of `count` for each column, by R⁻ᵀ times them."""
        cdef size i, k
        cdef double inverse
        for i in range(self.order):
            subtract_rows(rows, i, stride, count, &self.upper[0, i], self.stride, rows + i * stride)
            inverse = 1 / self.upper[i, i]
            for k in range(count):
                rows[i * stride + k] *= inverse
        return 0

    cdef int backward(self, const double* rhs, double* solution) except -1 nogil:
        cdef size i
        cdef double known
        for i in range(self.order - 1, -1, -1):
            products(&self.upper[i, i + 1], 1, 0, self.order - i - 1, solution + i + 1, &known)
            solution[i] = (rhs[i] - known) / self.upper[i, i]
        return 0

    cdef int append(self, const double* column, size stride, double pivot,
                    double half) except -1 nogil:
        cdef size i, n = self.order
        for i in range(n):
            self.upper[i, n] = column[i * stride]
        self.upper[n, n], self.half[n], self.order = pivot, half, n + 1
        return 0

    cdef int remove(self, size place) except -1 nogil:
        """Close the gap, and rotate each row after it back into the triangle."""
        cdef size i, n = self.order - 1
        cdef double length, cosine, sine, half = self.half[place]
        for i in range(place):
            memmove(&self.upper[i, place], &self.upper[i, place + 1], (n - place) * sizeof(double))
        memcpy(&self.carry[place], &self.upper[place, place + 1], (n - place) * sizeof(double))
        for i in range(place, n):
            length = sqrt(self.carry[i] ** 2 + self.upper[i + 1, i + 1] ** 2)
            cosine, sine = self.carry[i] / length, self.upper[i + 1, i + 1] / length
            rotate(cosine, sine, &self.carry[i], &self.upper[i + 1, i + 1], &self.upper[i, i],
                   n - i)
            self.half[i] = cosine * half + sine * self.half[i + 1]
            half = cosine * self.half[i + 1] - sine * half
        self.order = n
        return 0


def invert_triangles(const floating[:, :, ::1] lowers, floating[:, :, ::1] inverses):
    """Write the inverses of some lower triangles over zeros, by forward substitution."""
    cdef size k, i, j, m = lowers.shape[1]
    cdef floating scale
    with nogil:
        for k in range(lowers.shape[0]):
            for i in range(m):
                subtract_rows(&inverses[k, 0, 0], i, m, i, &lowers[k, i, 0], 1, &inverses[k, i, 0])
                scale = 1 / lowers[k, i, i] if lowers[k, i, i] else NAN
                for j in range(i):
                    inverses[k, i, j] *= scale
                inverses[k, i, i] = scale
