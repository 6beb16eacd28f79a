# Lawson and Hanson's method for ‖Bu − c‖² + λ(1ᵀu)² over u ≥ 0, where B holds signed columns of A.
#
# Columns are offered in blocks, so that the work is in matrix products. All of it is in float64.
# Within a call the dual y moves with u and is not recomputed, so each round also refines the last.

# A column counts as dependent if less than this share of its square is outside the others' span.
cdef double DEPENDENT = 1e-13


@final
cdef class ActiveSet:
    cdef size m, capacity, width, count
    cdef double lam, level  # λ, and λΣu, the score of every support point at the optimum
    cdef double[::1] dual
    cdef Factor factor
    cdef size[::1] slots  # of the factor's columns
    # By slot. The support's come first, in any order, and then those on offer.
    cdef double[:, ::1] columns, gram
    cdef double[::1] signs, sizes, changes, slopes, squares
    cdef size[::1] labels, places  # in A, and in the pool
    # By offered column: its column of the factor, and what is left of its slope and its square.
    cdef double[:, ::1] solved
    cdef double[::1] reduced, outside, step

    def __init__(self, size m, size capacity, size most_offered):
        cdef size slots = capacity + most_offered
        self.m, self.capacity, self.width, self.count = m, capacity, (most_offered + 8) // 8 * 8, 0
        self.factor, self.dual, self.columns = Factor(capacity), np.empty(m), np.empty((slots, m))
        self.gram, self.solved = np.empty((2, slots, self.width))
        self.signs, self.sizes, self.changes, self.slopes, self.squares = np.empty((5, slots))
        self.slots, self.labels, self.places = np.empty((3, slots), np.intp)
        self.reduced, self.outside, self.step = np.empty((3, slots + self.width))

    cdef double find_slopes(self) except? -1 nogil:
        """Return by how much the support's scores miss their level."""
        cdef size i
        cdef double total = 0, worst = 0
        for i in range(self.count):
            total += self.sizes[i]
        self.level = self.lam * total
        products(&self.columns[0, 0], self.count, self.m, self.m, &self.dual[0], &self.slopes[0])
        for i in range(self.count):
            self.slopes[i] = self.signs[i] * self.slopes[i] - self.level
            worst = max(worst, fabs(self.slopes[i]))
        return worst

    cdef size admit(self, size offered, double least) except -1 nogil:
        """Add offered columns while their slopes exceed `least`, the one that gains most first.

        With a negative `least`, add all that are independent. Return how many were added.
        """
        cdef size n = self.count, i, k, best, row, width = self.width, used = (offered + 8) // 8 * 8
        cdef double gain, best_gain, pivot, half
        cross_products(&self.columns[0, 0], n + offered, &self.columns[n, 0], offered, self.m,
                       &self.gram[0, 0], width)
        for i in range(n):
            self.hessian_row(self.slots[i], offered, used, i)
            self.solved[i, offered] = self.slopes[self.slots[i]]
        self.factor.forward(&self.solved[0, 0], width, used)
        for k in range(offered):
            self.squares[n + k] = self.gram[n + k, k]
            self.reduced[k], self.outside[k] = self.slopes[n + k], self.squares[n + k] + self.lam
        for i in range(n):
            self.factor.half[i] = self.solved[i, offered]
            self.eliminate(i, offered, self.factor.half[i])

        for row in range(n, min(n + offered, self.capacity)):
            best, best_gain = -1, 0
            for k in range(offered):
                if self.outside[k] > DEPENDENT * (self.squares[n + k] + self.lam):
                    gain = self.outside[k] / (self.squares[n + k] + self.lam) if least < 0 else 0
                    if 0 <= least < self.reduced[k]:
                        gain = self.reduced[k] / sqrt(self.outside[k])
                    if gain > best_gain:
                        best, best_gain = k, gain
            if best < 0:
                break
            pivot = sqrt(self.outside[best])
            half = self.reduced[best] / pivot
            self.factor.append(&self.solved[0, best], width, pivot, half)
            self.slots[row] = n + best
            self.hessian_row(n + best, offered, used, row)
            subtract_rows(&self.solved[0, 0], row, width, used, &self.solved[0, best], width,
                          &self.solved[row, 0])
            for k in range(offered):
                self.solved[row, k] *= 1 / pivot
            self.eliminate(row, offered, half)
            self.outside[best] = 0
        return self.factor.order - n

    cdef inline int hessian_row(self, size slot, size offered, size used, size row) except -1 nogil:
        cdef size k
        cdef double sign = self.signs[slot], lam = self.lam
        cdef double* out = &self.solved[row, 0]
        cdef const double* gram = &self.gram[slot, 0]
        cdef const double* signs = &self.signs[self.count]
        memset(out + used - 8, 0, 8 * sizeof(double))
        for k in range(offered):
            out[k] = sign * signs[k] * gram[k] + lam
        return 0

    cdef inline int eliminate(self, size row, size offered, double half) except -1 nogil:
        cdef size k
        cdef const double* entries = &self.solved[row, 0]
        cdef double* reduced = &self.reduced[0]
        cdef double* outside = &self.outside[0]
        for k in range(offered):
            reduced[k] -= entries[k] * half
            outside[k] -= entries[k] * entries[k]
        return 0

    cdef int descend(self, size offered) except -1 nogil:
        """Step towards the minimum on the factor's columns, and drop each that reaches zero."""
        cdef size i, slot
        cdef double length = 0
        cdef bint is_out
        memset(&self.changes[0], 0, (self.count + offered) * sizeof(double))
        while length < 1:
            self.factor.backward(&self.factor.half[0], &self.step[0])
            length = 1
            for i in range(self.factor.order):
                if self.sizes[self.slots[i]] + self.step[i] < 0:
                    length = min(length, self.sizes[self.slots[i]] / -self.step[i])
            for i in range(self.factor.order):
                self.factor.half[i] *= 1 - length
            for i in range(self.factor.order - 1, -1, -1):
                slot = self.slots[i]
                is_out = (self.step[i] < 0 and self.sizes[slot] / -self.step[i] <= length) or (
                    length == 1 and self.sizes[slot] + self.step[i] <= 0
                )
                self.changes[slot] += self.signs[slot] * length * self.step[i]
                self.sizes[slot] = 0 if is_out else max(self.sizes[slot] + length * self.step[i], 0)
                if is_out:
                    self.factor.remove(i)
                    memmove(&self.slots[i], &self.slots[i] + 1,
                            (self.factor.order - i) * sizeof(size))
        subtract_rows(&self.columns[0, 0], self.count + offered, self.m, self.m, &self.changes[0],
                      1, &self.dual[0])
        return self.compact(self.count + offered)

    cdef int subtract_fit(self, double* vector) except -1 nogil:
        cdef size i
        for i in range(self.count):
            self.changes[i] = self.signs[i] * self.sizes[i]
        subtract_rows(&self.columns[0, 0], self.count, self.m, self.m, &self.changes[0], 1, vector)
        return 0

    cdef int compact(self, size slots) except -1 nogil:
        """Move the factor's columns to the first slots."""
        cdef size i, slot, hole = 0, n = self.factor.order
        memset(&self.changes[0], 0, slots * sizeof(double))
        for i in range(n):
            self.changes[self.slots[i]] = 1
        for i in range(n):
            slot = self.slots[i]
            if slot >= n:
                while self.changes[hole]:
                    hole += 1
                memcpy(&self.columns[hole, 0], &self.columns[slot, 0], self.m * sizeof(double))
                self.signs[hole], self.sizes[hole] = self.signs[slot], self.sizes[slot]
                self.labels[hole], self.places[hole] = self.labels[slot], self.places[slot]
                self.squares[hole], self.slots[i] = self.squares[slot], hole
                hole += 1
        self.count = n
        return 0
