# Solve pools of the lasso with one target: score, offer the worst violators, and pivot.

# A call returns after about so many multiplications, so that Ctrl-C is heard.
cdef double WORK_PER_CALL = 4e9
# Rounds without a new column only refine, and so many of them in a row are enough.
cdef size REFINEMENTS = 2
# Neighbours tend to be alike, so a pool is cut into so many runs for each offer, with one from each.
cdef size RUNS_PER_OFFER = 8
# Estimates rank well enough if the best is above the level by so many times their usual error.
cdef double CLEAR = 4
# With their right side, so many offers fill a vector register.
cdef size FEWEST_OFFERED = 7
# The copy is too coarse if one round must read over half of a pool from A itself. So it is if a
# problem's reads add up to more than both the pool and this share of A's columns.
cdef double READ_SHARE = 0.25


@final
cdef class Pivoting:
    """Working memory for one thread. It keeps the factor, which a next call may go on from."""

    cdef ActiveSet set
    cdef CoarseCopy coarse
    cdef size m, n, most_offered, chosen_count
    cdef double work
    cdef double reads_left  # of columns whose 8-bit estimates leave them in doubt
    cdef const size* pool  # its labels; NULL for all of A
    cdef bint is_gathered  # whether A holds just the pool
    cdef Rounded rounded
    cdef double[::1] scores, chosen_scores, fit
    cdef size[::1] chosen
    cdef size[::1] ranked  # the support's slots, by rising label
    cdef bint may_go_on  # whether every call is for the same problem
    cdef int16_t[::1] codes
    cdef float[::1] narrow

    def __init__(self, size m, size capacity, size most_offered, CoarseCopy coarse, bint is_lone):
        self.set, self.coarse = ActiveSet(m, capacity, most_offered), coarse
        self.m, self.most_offered, self.scores = m, most_offered, np.empty(0)
        self.chosen, self.chosen_scores = np.empty(most_offered, np.intp), np.empty(most_offered)
        self.codes, self.fit = np.zeros(m + RUN, np.int16), np.empty(m)
        self.ranked, self.may_go_on = np.empty(capacity, np.intp), is_lone

    def run(self, const floating[:, :, :] A, const size[:, ::1] pools,
            const floating[:] lams, const size[:] most_rounds, double tol, size nobody, size first,
            size[:, ::1] index, floating[:, ::1] coef, floating[:, ::1] scores,
            floating[:, ::1] squares, floating[:, ::1] duals, floating[:, ::1] fits,
            size[::1] rounds, size[::1] stalled, size[::1] too_coarse):
        """Improve the points of the problems from `first` on, and return how far it got.

        On entry, `duals` holds the targets.
        """
        cdef size k = first
        cdef const floating[:, :] own = A[0]
        self.n = A.shape[2] if pools is None else pools.shape[1]
        self.is_gathered, self.work = A.shape[2] == self.n, 0
        if self.scores.shape[0] < self.n:
            self.scores, self.narrow = np.empty(self.n), np.empty(self.m + self.n, np.float32)
        with nogil:
            while k < lams.shape[0] and self.work < WORK_PER_CALL:
                self.pool = NULL if pools is None else <size*>&pools[k, 0]
                if A.shape[0] > 1:
                    own = A[k]
                self.enter(own, lams[k], &index[k, 0], &coef[k, 0], &duals[k, 0])
                self.set.subtract_fit(&self.set.dual[0])
                self.reads_left = max(self.n, READ_SHARE * A.shape[2])
                stalled[k] = self.solve(own, tol, most_rounds[k], &rounds[k])
                too_coarse[k] = self.reads_left < 0
                if isfinite(self.set.find_slopes() + self.set.level):
                    self.leave(index.shape[1], nobody, &index[k, 0], &coef[k, 0], &duals[k, 0],
                               &fits[k, 0], &scores[k, 0], &squares[k, 0])
                else:
                    stalled[k], fits[k, 0] = 1, NAN
                k += 1
        return k

    cdef inline size label(self, size place) noexcept nogil:
        return place if self.pool == NULL else self.pool[place]

    cdef double fetch(self, const floating[:, :] A, size place, size slot) except? -1 nogil:
        """Copy a column of the pool into a slot, and return its product with the dual."""
        cdef size t, stride = A.strides[0] // sizeof(floating)
        cdef const floating* column = &A[0, place if self.is_gathered else self.label(place)]
        cdef double* out = &self.set.columns[slot, 0]
        cdef double product
        for t in range(self.m):
            out[t] = column[t * stride]
        self.set.labels[slot], self.set.places[slot] = self.label(place), place
        products(out, 1, 0, self.m, &self.set.dual[0], &product)
        return product

    cdef size place_of(self, size label) noexcept nogil:
        cdef size low = 0, high = self.n - 1, middle
        while self.pool != NULL and low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.pool[middle] < label else (low, middle)
        return label if self.pool == NULL else low

    cdef int enter(self, const floating[:, :] A, double lam, const size* index,
                   const floating* coef, const floating* target) except -1 nogil:
        """Take up a point, whose support is sorted and ends with a zero, but for dependent columns."""
        cdef size i, slot, count = 0, offered = 0
        while coef[count] != 0:
            count += 1
        for i in range(self.m):
            self.set.dual[i] = target[i]
        if self.is_kept(index, count):
            return 0
        self.set.lam, self.set.count, self.set.factor.order = lam, 0, 0
        for i in range(count):
            slot = self.set.count + offered
            self.fetch(A, self.place_of(index[i]), slot)
            self.set.signs[slot], self.set.sizes[slot] = 1 if coef[i] > 0 else -1, fabs(coef[i])
            self.set.slopes[slot], offered = 0, offered + 1
            if offered == self.most_offered or i == count - 1:
                self.set.admit(offered, -1)
                self.set.compact(self.set.count + offered)
                offered = 0
        return 0

    cdef bint is_kept(self, const size* index, size count) except -1 nogil:
        """Say whether the factor is this point's, and if so find its columns in the new pool."""
        cdef size i
        if count == 0 or count != self.set.count or not self.may_go_on:
            return False
        for i in range(count):
            if index[i] != self.set.labels[self.ranked[i]]:
                return False
            self.set.places[self.ranked[i]] = self.place_of(index[i])
        return True

    cdef bint solve(self, const floating[:, :] A, double tol, size most,
                    size* rounds) except -1 nogil:
        """Say whether it stalled, on dependent columns or at the capacity."""
        cdef size offered, idle = 0
        cdef double missed, least, begun = self.work
        rounds[0] = 0
        while rounds[0] < most and self.work - begun < WORK_PER_CALL and self.reads_left >= 0:
            missed = self.set.find_slopes()
            least = tol * self.set.level
            offered = self.offer(A, least)
            if not offered and not missed > least:
                break
            idle = 0 if self.set.admit(offered, least) else idle + 1
            self.set.descend(offered)
            rounds[0] += 1
            self.work += self.m * (self.n + offered * self.set.count)
            if idle > REFINEMENTS:
                return True
        return False

    cdef size offer(self, const floating[:, :] A, double least) except -1 nogil:
        """Fetch the worst violators into the slots after the support, and return their number."""
        cdef size offered = 0, wanted = self.wanted()
        cdef double level = self.set.level + least
        self.score(A)
        self.choose(wanted, level)
        if self.coarse is None or self.stands_out(level):
            offered = self.fetch_chosen(A, least)
        if self.coarse is not None and not offered:
            self.rescore(A, level)
            self.choose(wanted, level)
            offered = self.fetch_chosen(A, least)
        return offered

    cdef bint stands_out(self, double level) except -1 nogil:
        """Say whether the best estimate is above the level by far more than its usual error."""
        if not self.chosen_count:
            return False
        cdef double radius = self.coarse.radius(self.label(self.chosen[0]), &self.rounded)
        return self.chosen_scores[0] - level > CLEAR * radius / sqrt(self.m)

    cdef int rescore(self, const floating[:, :] A, double level) except -1 nogil:
        """Read A itself wherever the copy leaves open that a score is above the level."""
        cdef size place, count = 0
        for place in range(self.n):
            count += self.is_in_doubt(place, level)
        self.reads_left = self.reads_left - count if 2 * count <= self.n else -1
        for place in range(self.n if count and self.reads_left >= 0 else 0):
            if self.is_in_doubt(place, level):
                self.scores[place] = fabs(self.fetch(A, place, self.set.count))
                self.work += self.m
        return 0

    cdef inline bint is_in_doubt(self, size place, double level) except -1 nogil:
        return 0 <= self.scores[place] > level - self.coarse.radius(self.label(place), &self.rounded)

    cdef size fetch_chosen(self, const floating[:, :] A, double least) except -1 nogil:
        cdef size i, slot = self.set.count
        cdef double product
        for i in range(self.chosen_count):
            product = self.fetch(A, self.chosen[i], slot)
            self.set.signs[slot], self.set.sizes[slot] = 1 if product > 0 else -1, 0
            self.set.slopes[slot] = fabs(product) - self.set.level
            slot += self.set.slopes[slot] > least
        return slot - self.set.count

    cdef size wanted(self) noexcept nogil:
        """Offer about as many as cost what scoring the pool does, and more for a wider support."""
        cdef size count = self.set.count, scoring = self.n if self.coarse is None else self.n // 4
        cdef size wanted = max(FEWEST_OFFERED + count // 6,
                               <size>sqrt(count * count + scoring / 4.0) - count)
        return min(wanted, self.m + 5 - count, self.most_offered)

    cdef int score(self, const floating[:, :] A) except -1 nogil:
        """Estimate |Aᵀy| on the pool, and give the support −1."""
        cdef size i, m = self.m, n = self.n, stride = A.strides[0] // sizeof(floating)
        cdef double* scores = &self.scores[0]
        cdef floating* y = <floating*>&self.set.dual[0]
        cdef floating* out = <floating*>scores
        if self.coarse is not None:
            self.rounded = round_vector(&self.set.dual[0], m, &self.codes[0])
            code_products(&self.coarse.codes[0], m, self.pool, n, &self.codes[0],
                          self.coarse.padded, scores)
            for i in range(n):
                scores[i] = fabs(scores[i]) * self.rounded.step * self.coarse.steps[self.label(i)]
        else:
            if floating is float:
                y, out = &self.narrow[0], &self.narrow[m]
                for i in range(m):
                    y[i] = self.set.dual[i]
            memset(out, 0, n * sizeof(floating))
            if stride == 1:
                products(&A[0, 0], n, A.strides[1] // <size>sizeof(floating), m, y, out)
            else:
                subtract_rows(&A[0, 0], m, stride, n, y, 1, out)
            for i in range(n):
                scores[i] = fabs(out[i])
        for i in range(self.set.count):
            self.scores[self.set.places[i]] = -1
        return 0

    cdef int choose(self, size wanted, double level) except -1 nogil:
        """Keep the best scores above the level, in falling order."""
        cdef size start = 0, stop, i, best, width = max(1, self.n // (RUNS_PER_OFFER * wanted))
        cdef const double* scores = &self.scores[0]
        self.chosen_count = 0
        while True:
            start = first_above(scores, start, self.n, level)
            if start == self.n:
                return 0
            best, stop = start, min(start + width, self.n)
            for i in range(start + 1, stop):
                best = i if scores[i] > scores[best] else best
            i = min(self.chosen_count, wanted - 1)
            while i > 0 and self.chosen_scores[i - 1] < scores[best]:
                self.chosen[i], self.chosen_scores[i] = self.chosen[i - 1], self.chosen_scores[i - 1]
                i -= 1
            self.chosen[i], self.chosen_scores[i] = best, scores[best]
            self.chosen_count, start = min(self.chosen_count + 1, wanted), stop
            if self.chosen_count == wanted:
                level = self.chosen_scores[wanted - 1]

    cdef int leave(self, size width, size nobody, size* index, floating* coef, floating* dual,
                   floating* fit, floating* scores, floating* squares) except -1 nogil:
        """Write the point with its support sorted, and AX for the coefficients as stored."""
        cdef size i, j, slot, count = self.set.count
        for slot in range(count):
            j = slot
            while j > 0 and self.set.labels[self.ranked[j - 1]] > self.set.labels[slot]:
                self.ranked[j], j = self.ranked[j - 1], j - 1
            self.ranked[j] = slot
        for i in range(count):
            slot = self.ranked[i]
            index[i], coef[i] = self.set.labels[slot], self.set.signs[slot] * self.set.sizes[slot]
            scores[i] = fabs(self.set.slopes[slot] + self.set.level)
            squares[i], self.set.changes[slot] = self.set.squares[slot], -coef[i]
        for i in range(count, width):
            index[i], coef[i], scores[i], squares[i] = nobody, 0, 0, 0
        memset(&self.fit[0], 0, self.m * sizeof(double))
        subtract_rows(&self.set.columns[0, 0], count, self.m, self.m, &self.set.changes[0], 1,
                      &self.fit[0])
        for i in range(self.m):
            dual[i], fit[i] = self.set.dual[i], self.fit[i]
        return 0
