/* An upper triangular R with RᵀR = H, and a right side w = R⁻ᵀg, as columns come and go. */

typedef struct {
    size order, stride;
    double *upper;
    double *half; /* w */
    double *carry;
} Factor;

TEAM void reserve_factor(Factor *factor, size capacity, Arena *arena) {
    factor->order = 0;
    /* Rows that lie a power of two apart would evict each other from the cache. */
    factor->stride = (capacity + 8) | 8;
    factor->half = (double *)reserve(arena, capacity);
    factor->carry = (double *)reserve(arena, capacity);
    factor->upper = (double *)reserve(arena, capacity * factor->stride);
}

TEAM double *row_of(const Factor *factor, size i) { return factor->upper + i * factor->stride; }

/* Overwrite some right sides, a row of `count` for each column, by R⁻ᵀ times them. */
TEAM void solve_forward(const Factor *factor, double *rows, size stride, size count) {
    FOR(i, factor->order) {
        double *row = rows + i * stride;
        double inverse = 1 / row_of(factor, i)[i];
        subtract_rows(rows, i, stride, count, factor->upper + i, factor->stride, row);
        EACH(k, count) row[k] *= inverse;
    }
}

/* Write R⁻¹w. */
TEAM void solve_backward(const Factor *factor, double *solution) {
    solve_upper(factor->upper, factor->stride, 0, factor->order, factor->half, solution);
}

TEAM void append_column(Factor *factor, const double *column, size stride, double pivot,
                        double half) {
    size n = factor->order++;
    EACH(i, n) row_of(factor, i)[n] = column[i * stride];
    ONCE {
        row_of(factor, n)[n] = pivot;
        factor->half[n] = half;
    }
}

/* Close the gap, and rotate each row after it back into the triangle. */
TEAM void remove_column(Factor *factor, size place) {
    size n = --factor->order;
    double *carry = factor->carry;
    double half = factor->half[place];
    EACH(i, place) {
        double *row = row_of(factor, i) + place;
        FOR(j, n - place) row[j] = row[j + 1];
    }
    EACH(j, n - place) carry[place + j] = row_of(factor, place)[place + j + 1];
    for (size i = place; i < n; i++) {
        const double *next = row_of(factor, i + 1) + i + 1;
        double length = sqrt(carry[i] * carry[i] + next[0] * next[0]);
        double cosine = carry[i] / length, sine = next[0] / length;
        rotate(cosine, sine, carry + i, next, row_of(factor, i) + i, n - i);
        ONCE factor->half[i] = cosine * half + sine * factor->half[i + 1];
        half = cosine * factor->half[i + 1] - sine * half;
    }
}
