// A warp's matrix product and list.

// Set, add or subtract left (count, depth) · right (depth, length). A lane has one entry at a time.
ROUTINE void multiply(Factors left, size count, size depth, const double *right, size stride,
                   size length, int mode, double *out, size out_stride) {
    EACH(entry, count * length) {
        size i = entry / length, j = entry % length;
        const double *factors = left.entries + i * left.row_step;
        double sum = 0, *place = out + i * out_stride + j;
        FOR(t, depth) sum += factors[t * left.step] * right[t * stride + j];
        *place = mode == SET ? sum : mode == ADD ? *place + sum : *place - sum;
    }
}

// List the places of the first `most` positive values, and count them all. A lane has one run.
ROUTINE size list_positive(const double *values, size n, size *list, size most) {
    size lane = threadIdx.x, run = (n + WARP - 1) / WARP;
    size first = lane * run, length = min(run, n - first), total = 0, before = 0;
    meet();
    FOR(i, length) total += values[first + i] > 0;
    for (int apart = 1; apart < WARP; apart *= 2) {
        size other = __shfl_xor_sync(ALL_LANES, total, apart);
        if (lane & apart) before += other;
        total += other;
    }
    FOR(i, length) if (values[first + i] > 0 && before < most) list[before++] = first + i;
    meet();
    return total;
}
