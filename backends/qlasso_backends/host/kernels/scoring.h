/* How one thread scores a pool and picks its best. */

/* What `score_pool` needs for a pool of n: its scores, and them and the dual in float32. */
static inline size scoring_room(size m, size n) { return n + (m + n + 1) / 2; }

/* Write each |Aᵢ·y|, computed in A's own precision. */
static void score_pool(const Pool *pool, const double *dual, double *scores) {
    size m = pool->m, n = pool->n;
    if (pool->is_single) {
        float *narrow = (float *)(scores + n);
        FOR(t, m) narrow[t] = dual[t];
        pool_products32(pool, narrow, narrow + m);
        FOR(i, n) scores[i] = fabs(narrow[m + i]);
    } else {
        pool_products64(pool, dual, scores);
        FOR(i, n) scores[i] = fabs(scores[i]);
    }
}

/* The first place from `start` on whose value is above a level, or else `stop`. */
static size first_above(const double *values, size start, size stop, double level) {
    for (; start + 16 <= stop; start += 16) {
        int64_t found = 0;
#pragma GCC unroll 1
        FOR(k, 16) found |= values[start + k] > level;
        if (found) break;
    }
    while (start < stop && !(values[start] > level)) start++;
    return start;
}

/* Keep up to `wanted` scores above the level, one from any run, and return their number. */
static size choose_best(const double *scores, size n, double level, size run, size wanted,
                        size *chosen, double *chosen_scores) {
    size count = 0, start = 0;
    while ((start = first_above(scores, start, n, level)) < n) {
        size best = start, stop = LEAST(start + run, n), i = LEAST(count, wanted - 1);
        for (size place = start + 1; place < stop; place++)
            best = scores[place] > scores[best] ? place : best;
        for (; i > 0 && chosen_scores[i - 1] < scores[best]; i--) {
            chosen[i] = chosen[i - 1];
            chosen_scores[i] = chosen_scores[i - 1];
        }
        chosen[i] = best;
        chosen_scores[i] = scores[best];
        count = LEAST(count + 1, wanted);
        if (count == wanted) level = chosen_scores[wanted - 1];
        start = stop;
    }
    return count;
}

/* List the places of the first `most` positive values, and count them all. */
static size list_positive(const double *values, size n, size *list, size most) {
    size count = 0, i = 0;
    for (; i < n && count < most; i++) {
        list[count] = i;
        count += values[i] > 0;
    }
    for (; i < n; i++) count += values[i] > 0;
    return count;
}
