/* All that a stream's pass needs of short rows, from one read, in float64.

   BLAS spends most of such a product on packing. Here each entry of a row multiplies a row of the
   matrix, which is a few vectors long. That needs GCC's vector types, which Clang has too. */

#if SHORT_ROW

/* So many rows share each read of the matrix. */
#define ROWS 4

static inline void load_row(const ShortRows *job, size i, double *restrict row) {
    const char *start = job->rows + i * job->row_bytes;
    size m = job->m, step = job->column_bytes;
    if (job->is_single && step == sizeof(float)) FOR(t, m) row[t] = ((const float *)start)[t];
    else if (job->is_single) FOR(t, m) row[t] = *(const float *)(start + t * step);
    else FOR(t, m) row[t] = *(const double *)(start + t * step);
}

static inline void square_products(const ShortRows *job, const double *rows[ROWS], double *out) {
    Vector squares[ROWS] = {{0}};
    for (size j = 0; j < job->r; j += 2 * LANES) {
        Vector sums[ROWS][2] = {{{0}}};
        FOR(t, job->m) {
            const Vector *entries = (const Vector *)(job->matrix + t * job->r + j);
            FOR(k, ROWS) FOR(half, 2) sums[k][half] += rows[k][t] * entries[half];
        }
        FOR(k, ROWS) FOR(half, 2) squares[k] += sums[k][half] * sums[k][half];
    }
    FOR(k, ROWS) {
        double total = 0;
        FOR(l, LANES) total += squares[k][l];
        out[k] = total;
    }
}

static inline void add_figures(ShortRows *job, const double *rows[ROWS], const double *weights) {
    double *restrict sums = job->sums, *restrict peaks = job->peaks;
    const double *a = rows[0], *b = rows[1], *c = rows[2], *d = rows[3];
    double u = weights[0], v = weights[1], w = weights[2], x = weights[3];
    FOR(t, job->m) sums[t] += u * a[t] + v * b[t] + w * c[t] + x * d[t];
    if (!peaks) return;
    FOR(t, job->m) {
        double peak = peaks[t];
        FOR(k, ROWS) peak = fabs(rows[k][t]) > peak ? fabs(rows[k][t]) : peak;
        peaks[t] = peak;
    }
    FOR(k, ROWS) {
        double length = dot(rows[k], rows[k], job->m);
        job->longest = length > job->longest ? length : job->longest;
    }
}

static void measure_rows(ShortRows *job) {
    int is_plain = !job->is_single && job->column_bytes == sizeof(double);
    double copies[ROWS][SHORT_ROW], weights[ROWS], squares[ROWS];
    const double *rows[ROWS];
    for (size first = 0; first < job->count; first += ROWS) {
        /* The last row fills the last group, with no weight. */
        FOR(k, ROWS) {
            size i = LEAST(first + k, job->count - 1);
            weights[k] = i == first + k ? job->weights[i] : 0;
            rows[k] = is_plain ? (const double *)(job->rows + i * job->row_bytes) : copies[k];
            if (!is_plain) load_row(job, i, copies[k]);
        }
        square_products(job, rows, squares);
        add_figures(job, rows, weights);
        FOR(k, ROWS) job->squares[LEAST(first + k, job->count - 1)] = squares[k];
    }
}

#else
static void measure_rows(ShortRows *job) {}
#endif
