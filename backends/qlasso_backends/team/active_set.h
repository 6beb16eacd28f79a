/* Lawson and Hanson's method for ‖Bu − c‖² + λ(1ᵀu)² over u ≥ 0, where B holds signed columns of A.

   Columns are offered in blocks, so that the work is in matrix products. All of it is in float64.
   Within a call the dual y moves with u and is not recomputed, so each round also refines the last. */

/* A column counts as dependent if less than this share of its square is outside the others' span. */
#define DEPENDENT 1e-13
/* A slope may be off by this share of ‖a‖‖y‖. */
#define SLOPE_ROUNDING 1e-15
/* In place of a least slope, this admits every independent column. */
#define ANY_SLOPE -1.0

typedef struct {
    size m, capacity, count;
    size width; /* of `gram` and `solved` */
    double lam;
    double level; /* λΣu, the score of every support point at the optimum */
    double *dual;
    Factor factor;
    size *slots; /* of the factor's columns */

    /* By slot. The support's come first, in any order, and then those on offer. */
    double *columns, *gram;
    double *signs, *sizes, *changes, *slopes;
    size *labels, *places;

    /* By offered column: its column of the factor, its diagonal entry of H, and what the factor
       leaves of that and of its slope. */
    double *solved, *diagonal, *outside, *reduced;
    double *step;
} ActiveSet;

/* Room for the offers and a right side, in whole vector registers. */
TEAM size width_for(size offered) { return (offered + 8) / 8 * 8; }

TEAM void reserve_set(ActiveSet *set, size m, size capacity, size most_offered, Arena *arena) {
    size slots = capacity + most_offered;
    set->m = m;
    set->capacity = capacity;
    set->count = 0;
    set->width = width_for(most_offered);
    set->dual = (double *)reserve(arena, m);
    set->step = (double *)reserve(arena, capacity);
    set->slots = (size *)reserve(arena, capacity);
    set->diagonal = (double *)reserve(arena, most_offered);
    set->outside = (double *)reserve(arena, most_offered);
    set->reduced = (double *)reserve(arena, most_offered);
    set->signs = (double *)reserve(arena, slots);
    set->sizes = (double *)reserve(arena, slots);
    set->changes = (double *)reserve(arena, slots);
    set->slopes = (double *)reserve(arena, slots);
    set->labels = (size *)reserve(arena, slots);
    set->places = (size *)reserve(arena, slots);
    reserve_factor(&set->factor, capacity, arena);
    set->solved = (double *)reserve(arena, capacity * set->width);
    set->gram = (double *)reserve(arena, slots * set->width);
    set->columns = (double *)reserve(arena, slots * m);
}

/* Return by how much the support's scores miss their level. */
TEAM double find_slopes(ActiveSet *set) {
    double total = 0, worst = 0;
    EACH(i, set->count) total += set->sizes[i];
    double level = set->level = set->lam * team_sum(total);
    products(set->columns, set->count, set->m, set->m, set->dual, set->slopes);
    EACH(i, set->count) {
        double slope = set->slopes[i] = set->signs[i] * set->slopes[i] - level;
        if (fabs(slope) > worst) worst = fabs(slope);
    }
    return team_most(worst);
}

/* Write into a row of `solved` the entries of H between one slot and the offers. */
TEAM void hessian_row(ActiveSet *set, size slot, size offered, size row) {
    double sign = set->signs[slot], lam = set->lam;
    double *out = set->solved + row * set->width;
    const double *gram = set->gram + slot * set->width;
    const double *signs = set->signs + set->count;
    EACH(k, 8) out[width_for(offered) - 8 + k] = 0;
    EACH(k, offered) out[k] = sign * signs[k] * gram[k] + lam;
}

TEAM void eliminate(ActiveSet *set, size row, size offered, double half) {
    const double *entries = set->solved + row * set->width;
    double *reduced = set->reduced, *outside = set->outside;
    EACH(k, offered) {
        reduced[k] -= entries[k] * half;
        outside[k] -= entries[k] * entries[k];
    }
}

/* Return the offer that gains most, or −1 if none is independent with a slope above `least`. */
TEAM size best_offer(const ActiveSet *set, size offered, double least) {
    Best best = {0, -1};
    EACH(k, offered) {
        double gain = 0;
        if (!(set->outside[k] > DEPENDENT * set->diagonal[k])) continue;
        if (least == ANY_SLOPE) gain = set->outside[k] / set->diagonal[k];
        else if (set->reduced[k] > least) gain = set->reduced[k] / sqrt(set->outside[k]);
        if (gain > best.value) {
            best.value = gain;
            best.place = k;
        }
    }
    return team_best(best).place;
}

/* Among near ties only dependent columns still gain. Add the steepest with the least pivot, so that
   the step is long and ends where another column leaves, as in the simplex method. */
TEAM void admit_dependent(ActiveSet *set, size offered, double least) {
    double rounding = SLOPE_ROUNDING * sqrt(dot(set->dual, set->dual, set->m));
    Best best = {least, -1};
    EACH(k, offered) {
        if (set->reduced[k] > best.value && set->reduced[k] > rounding * sqrt(set->diagonal[k])) {
            best.value = set->reduced[k];
            best.place = k;
        }
    }
    size k = team_best(best).place;
    if (k < 0) return;
    double pivot = sqrt(DEPENDENT * set->diagonal[k]);
    append_column(&set->factor, set->solved + k, set->width, pivot, set->reduced[k] / pivot);
    ONCE set->slots[set->count] = set->count + k;
}

/* Add offers to the factor while their slopes exceed `least`, and return how many. */
TEAM size admit(ActiveSet *set, size offered, double least) {
    Factor *factor = &set->factor;
    size n = set->count, m = set->m, width = set->width, used = width_for(offered);
    double *solved = set->solved;
    cross_products(set->columns, n + offered, set->columns + n * m, offered, m, set->gram, width);
    FOR(i, n) hessian_row(set, set->slots[i], offered, i);
    EACH(i, n) solved[i * width + offered] = set->slopes[set->slots[i]];
    solve_forward(factor, solved, width, used);
    EACH(i, n) factor->half[i] = solved[i * width + offered];
    EACH(k, offered) {
        set->outside[k] = set->diagonal[k] = set->gram[(n + k) * width + k] + set->lam;
        set->reduced[k] = set->slopes[n + k];
    }
    FOR(i, n) eliminate(set, i, offered, factor->half[i]);

    for (size row = n; row < n + offered && row < set->capacity; row++) {
        size best = best_offer(set, offered, least);
        if (best < 0) break;
        double pivot = sqrt(set->outside[best]), inverse = 1 / pivot;
        double half = set->reduced[best] / pivot;
        append_column(factor, solved + best, width, pivot, half);
        hessian_row(set, n + best, offered, row);
        subtract_rows(solved, row, width, used, solved + best, width, solved + row * width);
        EACH(k, offered) solved[row * width + k] *= inverse;
        eliminate(set, row, offered, half);
        ONCE {
            set->slots[row] = n + best;
            set->outside[best] = 0;
        }
    }
    if (factor->order == n && n < set->capacity && least != ANY_SLOPE)
        admit_dependent(set, offered, least);
    return factor->order - n;
}

/* Of so many slots, move the factor's columns to the first. */
TEAM void compact(ActiveSet *set, size slots) {
    size n = set->factor.order, m = set->m, hole = 0;
    double *is_taken = set->changes;
    EACH(slot, slots) is_taken[slot] = 0;
    EACH(i, n) is_taken[set->slots[i]] = 1;
    FOR(i, n) {
        size slot = set->slots[i];
        if (slot < n) continue;
        while (is_taken[hole] != 0) hole++;
        EACH(t, m) set->columns[hole * m + t] = set->columns[slot * m + t];
        ONCE {
            set->signs[hole] = set->signs[slot];
            set->sizes[hole] = set->sizes[slot];
            set->labels[hole] = set->labels[slot];
            set->places[hole] = set->places[slot];
            set->slots[i] = hole;
        }
        hole++;
    }
    set->count = n;
}

/* Return the share of `step` that keeps every size from falling below zero. */
TEAM double longest_step(const ActiveSet *set) {
    double length = 1;
    EACH(i, set->factor.order) {
        double before = set->sizes[set->slots[i]], step = set->step[i];
        if (before + step < 0 && before / -step < length) length = before / -step;
    }
    return team_least(length);
}

/* Take that share of the step, and drop each column that it brings to zero. Say whether any was. */
TEAM int take_step(ActiveSet *set, double length) {
    Factor *factor = &set->factor;
    size order = factor->order;
    double *is_out = set->step;
    EACH(i, order) {
        size slot = set->slots[i];
        double before = set->sizes[slot], step = set->step[i], after = before + length * step;
        int leaves = (step < 0 && before / -step <= length) || (length == 1 && after <= 0);
        factor->half[i] *= 1 - length;
        set->changes[slot] += set->signs[slot] * length * step;
        set->sizes[slot] = leaves || after < 0 ? 0 : after;
        is_out[i] = leaves;
    }
    for (size i = order - 1; i >= 0; i--) {
        if (is_out[i] == 0) continue;
        remove_column(factor, i);
        ONCE FOR(j, factor->order - i) set->slots[i + j] = set->slots[i + j + 1];
    }
    return factor->order < order;
}

/* Go to the minimum on the factor's columns, but for those that reach zero on the way. */
TEAM void descend(ActiveSet *set, size offered) {
    size slots = set->count + offered;
    double length;
    EACH(slot, slots) set->changes[slot] = 0;
    do {
        solve_backward(&set->factor, set->step);
        length = longest_step(set);
    } while (take_step(set, length) && length < 1);
    subtract_rows(set->columns, slots, set->m, set->m, set->changes, 1, set->dual);
    compact(set, slots);
}
