// A block's matrix product and list.

TEAM void store(double *place, double sum, int mode) {
    *place = mode == SET ? sum : mode == ADD ? *place + sum : *place - sum;
}

// Set, add or subtract left (count, depth) · right (depth, length).
ROUTINE void multiply(Factors left, size count, size depth, const double *right, size stride,
                      size length, int mode, double *out, size out_stride) {
    if (count == 1) {
        EACH(j, length) {
            double sum = 0;
#pragma unroll 4
            FOR(t, depth) sum += left.entries[t * left.step] * right[t * stride + j];
            store(out + j, sum, mode);
        }
        return;
    }
    EACH(tile, (count + ABREAST - 1) / ABREAST * length) {
        size first = tile / length * ABREAST, j = tile % length;
        const double *factors[ABREAST];
        double sums[ABREAST] = {0};
        FOR(k, ABREAST) factors[k] = left.entries + min(first + k, count - 1) * left.row_step;
#pragma unroll 4
        FOR(t, depth) {
            double entry = right[t * stride + j];
            FOR(k, ABREAST) sums[k] += factors[k][t * left.step] * entry;
        }
        FOR(k, ABREAST) if (first + k < count) store(out + (first + k) * out_stride + j, sums[k], mode);
    }
}

// List the places of the first `most` positive values, and count them all. The first warp does it,
// with a run for each lane.
ROUTINE size list_positive(const double *values, size n, size *list, size most) {
    size run = (n + WARP - 1) / WARP, own = 0;
    EACH_WARP(only, 1, 1) {
        size first = LANE * run, length = min(run, n - first), before = 0;
        FOR(i, length) own += values[first + i] > 0;
        size total = own;
        for (int apart = 1; apart < WARP; apart *= 2) {
            size other = __shfl_xor_sync(ALL_LANES, total, apart);
            if (LANE & apart) before += other;
            total += other;
        }
        FOR(i, length) if (values[first + i] > 0 && before < most) list[before++] = first + i;
    }
    return team_sum(own);
}
