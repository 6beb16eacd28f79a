// How a block scores a pool and picks its best.

// Neighbouring lanes read neighbouring entries: down a long column, or else along a row.
template <class Real> TEAM void score_in(const Pool *pool, const Real *dual, double *scores) {
    const Real *A = (const Real *)pool->A;
    size m = pool->m, n = pool->n;
    if (pool->row_stride != 1 || m < WARP) {
        EACH(i, n) {
            const Real *column = A + column_at(pool, i);
            Real sum = 0;
            FOR(t, m) sum += column[t * pool->row_stride] * dual[t];
            scores[i] = fabs(sum);
        }
        return;
    }
    EACH_WARP(first, n, ABREAST) {
        const Real *columns[ABREAST];
        Real sums[ABREAST] = {0};
        FOR(k, ABREAST) columns[k] = A + column_at(pool, min(first + k, n - 1));
        EACH_LANE(t, m) FOR(k, ABREAST) sums[k] += columns[k][t] * dual[t];
        FOR(k, ABREAST) sums[k] = warp_sum(sums[k]);
        if (LANE == 0) FOR(k, ABREAST) scores[min(first + k, n - 1)] = fabs(sums[k]);
    }
}

// Write each |Aᵢ·y|. That is done in A's own precision, as float64 is slow on most cards.
TEAM void score_pool(const Pool *pool, const double *dual, double *scores) {
    if (!pool->is_single) return score_in(pool, dual, scores);
    float *narrow = (float *)(scores + pool->n);
    EACH(t, pool->m) narrow[t] = (float)dual[t];
    score_in(pool, narrow, scores);
}

// Keep up to `wanted` scores above the level, one from any run, and return their number.
TEAM size choose_best(double *scores, size n, double level, size run, size wanted, size *chosen,
                      double *chosen_scores) {
    FOR(count, wanted) {
        Best best = {-1, -1};
        EACH(i, n) if (scores[i] > level && scores[i] > best.value) best = {scores[i], i};
        best = team_best(best);
        if (best.place < 0) return count;
        ONCE {
            chosen[count] = best.place;
            chosen_scores[count] = best.value;
        }
        size first = best.place - best.place % run;
        EACH(i, min(run, n - first)) scores[first + i] = -1;
    }
    return wanted;
}

#define find_offers offer
