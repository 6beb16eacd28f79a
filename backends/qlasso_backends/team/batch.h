/* What a call of the pivoting is given, and where it writes. */

/* The floats are float32 if `is_single`, and else float64. All but A are in C order. */
typedef struct {
    int is_single;
    size count, m, p;
    double tol;

    const void *A; /* it holds all p candidates, or if `is_gathered` just each pool */
    offset problem_stride, row_stride, column_stride; /* in entries, of either sign */
    const size *pools; /* (count, n), sorted; without them, all the candidates */
    size n;
    int is_gathered;
    const void *targets, *lams;
    const int *allowed; /* rounds */

    /* A point is (count, width). With an index its support is sorted, and padded with p and zeros.
       Without one the width is p. A start lies within its pool, and may be absent. */
    const size *start_index;
    const void *start_coef;
    size start_width;
    size *index;
    void *coef;
    size width;
    void *duals;
    int *rounds, *outcomes;
} Batch;

/* The candidates of one problem. A place is in the pool, and a label in A. */
typedef struct {
    int is_single;
    size m, n;
    const void *A;
    offset row_stride, column_stride;
    const size *labels, *columns; /* by place; absent if they are the places themselves */
} Pool;

TEAM Pool pool_of(const Batch *batch, offset problem) {
    Pool pool;
    offset bytes = batch->is_single ? sizeof(float) : sizeof(double);
    pool.is_single = batch->is_single;
    pool.m = batch->m;
    pool.n = batch->n;
    pool.A = (const char *)batch->A + problem * batch->problem_stride * bytes;
    pool.row_stride = batch->row_stride;
    pool.column_stride = batch->column_stride;
    pool.labels = batch->pools ? batch->pools + problem * batch->n : 0;
    pool.columns = batch->is_gathered ? 0 : pool.labels;
    return pool;
}

TEAM size label_at(const Pool *pool, size place) {
    return pool->labels ? pool->labels[place] : place;
}

TEAM offset column_at(const Pool *pool, size place) {
    return pool->column_stride * (pool->columns ? pool->columns[place] : place);
}

TEAM size place_of(const Pool *pool, size label) {
    if (!pool->labels) return label;
    size low = 0, high = pool->n - 1;
    while (low < high) {
        size middle = low + (high - low) / 2;
        if (pool->labels[middle] < label) low = middle + 1;
        else high = middle;
    }
    return low;
}
