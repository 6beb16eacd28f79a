/* A design's information matrix, and from its factor the value and every candidate's gain. */

/* The share of a diagonal entry that rounding leaves in doubt. */
#define DIAGONAL_ROUNDING 1e-15
/* So many candidates are multiplied at a time, which keeps their products in the cache. */
#define RUN_LENGTH 64

/* `multiply` takes rows of whole vector registers. Their padding holds zeros. */
TEAM size padded(size length) { return (length + 7) / 8 * 8; }
/* Rows that lie a power of two apart would evict each other from the cache. */
TEAM size stride_for(size length) { return padded(length) | 8; }

typedef struct {
    int is_single, is_determinant;
    size n, q, m, r;
    const void *rows;
    double *columns; /* the same as (m, q, padded n), so that a loop over candidates is contiguous */
    size stride;
    double *target; /* (m, padded r) */
    double *known, *even, *matrix; /* (m, padded m): P, an even design's Σ wᵢAᵢAᵢᵀ, and M */
    double *factor; /* rows of [R | W], where RᵀR = M and W = R⁻ᵀ */
    double *white;  /* WK */
    double *dual;   /* Yᵀ = KᵀM⁻¹, or for the determinant W */
    double *plain, *scaled, *products; /* for a run of candidates */
    size *support;
} Information;

TEAM size factor_stride(const Information *info) { return stride_for(2 * padded(info->m)); }

TEAM double *whitener(const Information *info) { return info->factor + padded(info->m); }

TEAM void reserve_information(Information *info, const Designs *designs, Arena *arena) {
    size n = info->n = designs->n, q = info->q = designs->q, m = info->m = designs->m;
    size square = m * padded(m);
    info->is_single = designs->is_single;
    info->is_determinant = designs->settings[IS_DETERMINANT] != 0;
    size r = info->r = info->is_determinant ? m : designs->r;
    info->stride = stride_for(q * padded(n));
    info->factor = (double *)reserve(arena, m * factor_stride(info));
    info->matrix = (double *)reserve(arena, square);
    info->white = (double *)reserve(arena, m * padded(r));
    info->dual = (double *)reserve(arena, r * padded(m));
    info->target = (double *)reserve(arena, m * padded(r));
    info->known = (double *)reserve(arena, square);
    info->even = (double *)reserve(arena, square);
    info->support = (size *)reserve(arena, n);
    info->plain = (double *)reserve(arena, RUN_LENGTH * padded(m));
    info->scaled = (double *)reserve(arena, RUN_LENGTH * padded(m));
    info->products = (double *)reserve(arena, RUN_LENGTH * r);
    info->columns = (double *)reserve(arena, (offset)m * info->stride);
}

TEAM const void *floats_of(Given given, offset problem, int is_single) {
    return (const char *)given.floats + problem * given.step * (is_single ? 4 : 8);
}

ROUTINE void read_padded(const void *floats, offset first, int is_single, size length, double *out) {
    EACH(t, 8) out[padded(length) - 8 + t] = 0;
    if (is_single) EACH(t, length) out[t] = ((const float *)floats)[first + t];
    else EACH(t, length) out[t] = ((const double *)floats)[first + t];
}

TEAM void read_problem(Information *info, const Designs *designs, offset problem) {
    size n = info->n, q = info->q, m = info->m, r = info->r;
    int is_single = info->is_single;
    const void *known = floats_of(designs->known, problem, is_single);
    const void *target = floats_of(designs->targets, problem, is_single);
    FOR(t, m) read_padded(known, t * m, is_single, m, info->known + t * padded(m));
    if (!info->is_determinant)
        FOR(t, m) read_padded(target, t * r, is_single, r, info->target + t * padded(r));

    const void *rows = floats_of(designs->rows, problem, is_single);
    if (rows == info->rows) return;
    info->rows = rows;
    FOR(a, q) {
        double *columns = info->columns + a * padded(n);
        EACH_COLUMN(t, m, i, 8) columns[t * info->stride + padded(n) - 8 + i] = 0;
        EACH(i, n) FOR(t, m)
            columns[t * info->stride + i] = float_at(rows, ((offset)i * q + a) * m + t, is_single);
    }
}

/* Add Σ wᵢAᵢAᵢᵀ to a matrix. */
ROUTINE void add_runs(Information *info, const double *weights, double *matrix) {
    size m = info->m, q = info->q, width = padded(m);
    size count = q * list_positive(weights, info->n, info->support, info->n);
    for (size first = 0; first < count; first += RUN_LENGTH) {
        size held = count - first < RUN_LENGTH ? count - first : RUN_LENGTH;
        EACH(k, held) {
            size i = q == 1 ? info->support[first + k] : info->support[(first + k) / q];
            offset row = q == 1 ? i : (offset)i * q + (first + k) % q;
            double weight = weights[i], *plain = info->plain + k * width;
            FOR(t, 8) plain[width - 8 + t] = 0;
            if (info->is_single) FOR(t, m) plain[t] = ((const float *)info->rows)[row * m + t];
            else FOR(t, m) plain[t] = ((const double *)info->rows)[row * m + t];
            FOR(t, width) info->scaled[k * width + t] = weight * plain[t];
        }
        Factors scaled = {info->scaled, 1, width};
        multiply(scaled, m, held, info->plain, width, width, ADD, matrix, width);
    }
}

TEAM void form_matrix(Information *info, const double *weights) {
    EACH(t, info->m * padded(info->m)) info->matrix[t] = info->known[t];
    add_runs(info, weights, info->matrix);
}

/* Factorise M plus a multiple of the even design's information, and return the value there. */
ROUTINE double value_of(Information *info, double blend) {
    size m = info->m, r = info->r, width = padded(m), stride = factor_stride(info);
    double *factor = info->factor;
    const double *entries = info->matrix, *even = info->even;
    EACH_COLUMN(i, m, t, width) factor[i * stride + t] = entries[i * width + t];
    if (blend > 0) EACH_COLUMN(i, m, t, width) factor[i * stride + t] += blend * even[i * width + t];
    EACH_COLUMN(i, m, t, width) factor[i * stride + width + t] = t == i;
    FOR(i, m) {
        /* Row i of R starts at the diagonal, and that of W ends there. */
        size first = i / 8 * 8;
        double *row = info->factor + i * stride, doubt = DIAGONAL_ROUNDING * row[i];
        Factors column = {info->factor + i, 0, stride};
        multiply(column, 1, i, info->factor + first, stride, width + 8, SUBTRACT, row + first, 0);
        double inverse = 1 / sqrt((row[i] > 0 ? row[i] : 0) + doubt);
        EACH(t, width + 8) row[first + t] *= inverse;
    }
    if (info->is_determinant) {
        double logs = 0;
        EACH(i, m) logs += log(whitener(info)[i * stride + i]);
        return exp(2 * team_sum(logs) / m);
    }
    Factors rows = {whitener(info), stride, 1};
    multiply(rows, m, m, info->target, padded(r), padded(r), SET, info->white, padded(r));
    return dot(info->white, info->white, m * padded(r));
}

/* Return Yᵀ, under the last factor. */
TEAM Factors find_dual(Information *info) {
    size m = info->m, r = info->r, stride = factor_stride(info);
    Factors root = {whitener(info), stride, 1}, white = {info->white, 1, padded(r)};
    if (info->is_determinant) return root;
    multiply(white, r, m, whitener(info), stride, padded(m), SET, info->dual, padded(m));
    Factors dual = {info->dual, padded(m), 1};
    return dual;
}

/* Add to each sum the squares of its column. */
TEAM void add_squares(const double *rows, size count, size stride, size length, double *sums) {
    EACH_COLUMN(j, count, i, length) sums[i] += rows[j * stride + i] * rows[j * stride + i];
}

/* Write each ‖AᵢᵀY‖², which is minus the slope in wᵢ. */
ROUTINE void find_gains(Information *info, double *gains) {
    size n = padded(info->n);
    Factors dual = find_dual(info);
    EACH(i, n) gains[i] = 0;
    FOR(a, info->q) for (size first = 0; first < n; first += RUN_LENGTH) {
        size length = n - first < RUN_LENGTH ? n - first : RUN_LENGTH;
        const double *columns = info->columns + a * n + first;
        multiply(dual, info->r, info->m, columns, info->stride, length, SET, info->products, length);
        add_squares(info->products, info->r, length, length, gains + first);
    }
}
