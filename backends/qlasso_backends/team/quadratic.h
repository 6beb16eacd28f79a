/* Newton's quadratic model on a working set, minimised by pivoting within the bounds.

   With U = WA and V = YᵀA, the Hessian is a multiple of (UᵀU) ∘ (VᵀV). A row of it is formed only
   when its weight becomes free. The factor's rows span the whole set, so the slopes that would
   remain at the minimum over the free weights are always at hand. The weights keep their sum, as
   ones are eliminated beside the slopes, and the level is chosen to cancel them. */

/* With weak rows the problem is all but linear, and this curvature makes a step end on a bound. */
#define LEAST_CURVATURE 1e-15
/* A weight is redundant if less than this share of its curvature is its own. */
#define REDUNDANT 1e-12
/* A block that enters together is at most this share of the free weights, and one more. */
#define BLOCK_SHARE 4
/* A set gets so many descents for each member, in case rounding makes it cycle. */
#define DESCENTS 3

typedef struct {
    size count, width; /* of the set, and that padded */
    size order, capacity; /* of the factor, which has a row for each free weight */
    size stride;
    double scale; /* of UᵀU ∘ VᵀV */
    double stiffness; /* added to every entry, which changes no step that keeps the sum */
    double damping; /* relative to the diagonal */

    /* By member. A direction is 1 on the lower bound, −1 on the upper, and 0 if it is free. */
    size *places;
    double *weights, *lower, *upper, *directions;
    double *diagonal, *outside, *slopes, *ones, *carry;
    double *picked, *halves, *correlations; /* A, U and V, as (m or r, q, width) */
    double *leverages, *alignments;

    /* By row of the factor. */
    size *members;
    double *factor, *half_slopes, *half_ones, *step;
} Quadratic;

TEAM void reserve_quadratic(Quadratic *qp, const Information *info, size capacity, size most,
                            Arena *arena) {
    size width = padded(most), columns = info->q * width;
    qp->capacity = capacity;
    qp->members = (size *)reserve(arena, capacity);
    qp->half_slopes = (double *)reserve(arena, capacity);
    qp->half_ones = (double *)reserve(arena, capacity);
    qp->step = (double *)reserve(arena, capacity);
    qp->slopes = (double *)reserve(arena, width);
    qp->ones = (double *)reserve(arena, width);
    qp->outside = (double *)reserve(arena, width);
    qp->carry = (double *)reserve(arena, width);
    qp->weights = (double *)reserve(arena, width);
    qp->lower = (double *)reserve(arena, width);
    qp->upper = (double *)reserve(arena, width);
    qp->directions = (double *)reserve(arena, width);
    qp->diagonal = (double *)reserve(arena, width);
    qp->places = (size *)reserve(arena, width);
    qp->leverages = (double *)reserve(arena, columns);
    qp->alignments = (double *)reserve(arena, columns);
    qp->picked = (double *)reserve(arena, info->m * columns);
    qp->halves = (double *)reserve(arena, info->m * columns);
    qp->correlations = (double *)reserve(arena, info->r * columns);
    qp->factor = (double *)reserve(arena, capacity * stride_for(most));
}

/* Set the model up for the members in `places`, with slopes in units of `unit`. */
TEAM void form_quadratic(Quadratic *qp, Information *info, const double *gains, double unit) {
    size m = info->m, q = info->q, count = qp->count, width = qp->width = padded(count);
    size columns = q * width;
    FOR(a, q) {
        const double *rows = info->columns + a * padded(info->n);
        double *picked = qp->picked + a * width;
        EACH_COLUMN(t, m, j, 8) picked[t * columns + width - 8 + j] = 0;
        EACH_COLUMN(t, m, j, count) picked[t * columns + j] = rows[t * info->stride + qp->places[j]];
    }
    Factors root = {whitener(info), factor_stride(info), 1}, dual = {info->dual, padded(m), 1};
    multiply(root, m, m, qp->picked, columns, columns, SET, qp->halves, columns);
    if (!info->is_determinant)
        multiply(dual, info->r, m, qp->picked, columns, columns, SET, qp->correlations, columns);

    qp->order = 0;
    qp->stride = stride_for(count);
    qp->scale = (info->is_determinant ? 1 : 2) / unit;
    EACH(j, width) qp->diagonal[j] = qp->slopes[j] = qp->directions[j] = 0;
    add_squares(qp->halves, m * q, width, width, qp->diagonal);
    double least = 1e300;
    EACH(j, count) {
        /* For several responses this only bounds the diagonal, and serves to rank and to damp. */
        double entry = qp->diagonal[j] *= qp->scale * gains[qp->places[j]];
        qp->slopes[j] = gains[qp->places[j]] / unit - 1;
        qp->directions[j] = qp->weights[j] > qp->lower[j] ? -1 : 1;
        if (entry < least) least = entry;
    }
    qp->stiffness = team_least(least);
    EACH(j, width) {
        qp->ones[j] = 1;
        qp->outside[j] = qp->diagonal[j] + qp->stiffness;
    }
}

/* Write a member's row of the Hessian. It is left zero before the column `first`. */
TEAM void hessian_of(Quadratic *qp, const Information *info, size member, size first, double *row) {
    size q = info->q, width = qp->width, columns = q * width, length = columns - first;
    double *leverages = qp->leverages;
    double *alignments = info->is_determinant ? leverages : qp->alignments;
    double scale = qp->scale, stiffness = qp->stiffness;
    EACH(j, width) row[j] = j < first ? 0 : stiffness;
    FOR(a, q) {
        Factors half = {qp->halves + a * width + member, 0, columns};
        Factors own = {qp->correlations + a * width + member, 0, columns};
        multiply(half, 1, info->m, qp->halves + first, columns, length, SET, leverages, 0);
        if (!info->is_determinant)
            multiply(own, 1, info->r, qp->correlations + first, columns, length, SET, alignments, 0);
        FOR(b, q) EACH(j, width - first)
            row[first + j] += scale * leverages[b * width + j] * alignments[b * width + j];
    }
}

/* Give a member the factor's next row. All the members before `first` must have theirs. */
ROUTINE void set_free(Quadratic *qp, const Information *info, size member, size first) {
    size i = qp->order++, length = qp->width - first;
    double *row = qp->factor + i * qp->stride;
    Factors column = {qp->factor + member, 0, qp->stride};
    hessian_of(qp, info, member, first, row);
    multiply(column, 1, i, qp->factor + first, qp->stride, length, SUBTRACT, row + first, 0);
    double damping = qp->damping * qp->diagonal[member] + LEAST_CURVATURE;
    double pivot = sqrt((row[member] > 0 ? row[member] : 0) + damping), inverse = 1 / pivot;
    double half_slope = qp->slopes[member] * inverse, half_one = qp->ones[member] * inverse;
    double *slopes = qp->slopes, *ones = qp->ones, *outside = qp->outside;
    EACH(j, qp->width) {
        double entry = row[j] = j == member ? pivot : row[j] * inverse;
        slopes[j] -= entry * half_slope;
        ones[j] -= entry * half_one;
        outside[j] -= entry * entry;
    }
    ONCE {
        qp->members[i] = member;
        qp->half_slopes[i] = half_slope;
        qp->half_ones[i] = half_one;
        qp->directions[member] = 0;
    }
}

/* Rotate a row out of the factor, and return to the slopes what it had taken from them. */
TEAM void drop_row(Quadratic *qp, size place) {
    size order = --qp->order, width = qp->width;
    double *carry = qp->carry, *slopes = qp->slopes, *ones = qp->ones, *outside = qp->outside;
    double half_slope = qp->half_slopes[place], half_one = qp->half_ones[place];
    EACH(j, width) carry[j] = qp->factor[place * qp->stride + j];
    for (size i = place; i < order; i++) {
        size member = qp->members[i + 1];
        double *row = qp->factor + i * qp->stride, *next = row + qp->stride;
        double inverse = 1 / sqrt(carry[member] * carry[member] + next[member] * next[member]);
        double cosine = carry[member] * inverse, sine = next[member] * inverse;
        double next_slope = qp->half_slopes[i + 1], next_one = qp->half_ones[i + 1];
        rotate(cosine, sine, carry, next, row, width);
        ONCE {
            qp->members[i] = member;
            qp->half_slopes[i] = cosine * half_slope + sine * next_slope;
            qp->half_ones[i] = cosine * half_one + sine * next_one;
        }
        half_slope = cosine * next_slope - sine * half_slope;
        half_one = cosine * next_one - sine * half_one;
    }
    EACH(j, width) {
        slopes[j] += carry[j] * half_slope;
        ones[j] += carry[j] * half_one;
        outside[j] += carry[j] * carry[j];
    }
}

/* Measure the slopes from the level at which the free weights' step keeps their sum. */
ROUTINE void find_level(Quadratic *qp) {
    size order = qp->order;
    double along = dot(qp->half_ones, qp->half_slopes, order);
    double level = along / dot(qp->half_ones, qp->half_ones, order);
    EACH(i, order) qp->half_slopes[i] -= level * qp->half_ones[i];
    EACH(j, qp->width) qp->slopes[j] -= level * qp->ones[j];
}

/* Solve for the free weights' step, and return the first row that a bound stops, with its share. */
TEAM Best blocked_step(Quadratic *qp) {
    size order = qp->order;
    const size *members = qp->members;
    double *step = qp->step;
    solve_upper(qp->factor, qp->stride, members, order, qp->half_slopes, step);
    Best block = {-1, -1};
    EACH(i, order) {
        size j = members[i];
        double room = step[i] > 0 ? qp->upper[j] - qp->weights[j] : qp->weights[j] - qp->lower[j];
        if (room < -block.value * fabs(step[i])) {
            block.value = -room / fabs(step[i]);
            block.place = i;
        }
    }
    block = team_best(block);
    block.value = -block.value;
    return block;
}

/* Go to the minimum over the free weights, but for those that meet a bound. Say if any has moved. */
ROUTINE int descend_within_bounds(Quadratic *qp) {
    int has_moved = 0;
    for (find_level(qp); qp->order > 1; find_level(qp)) {
        Best block = blocked_step(qp);
        double length = block.value;
        has_moved |= length > 0;
        EACH(i, qp->order) {
            size j = qp->members[i];
            double step = qp->step[i], weight = qp->weights[j] + length * step;
            int stops = i == block.place;
            if (weight > qp->upper[j] || (stops && step > 0)) weight = qp->upper[j];
            if (weight < qp->lower[j] || (stops && step < 0)) weight = qp->lower[j];
            if (stops) qp->directions[j] = step > 0 ? -1 : 1;
            qp->weights[j] = weight;
            qp->half_slopes[i] *= 1 - length;
        }
        if (block.place < 0) break;
        drop_row(qp, block.place);
    }
    return has_moved;
}

/* Return the member on a bound that gains most by leaving it, of those steeper than `least`. */
TEAM size best_to_free(const Quadratic *qp, double least) {
    Best best = {0, -1};
    EACH(j, qp->count) {
        double slope = qp->directions[j] * qp->slopes[j];
        if (!(slope > least)) continue;
        double curvature = qp->outside[j] > 0 ? qp->outside[j] : 0;
        double room = qp->upper[j] - qp->lower[j];
        double move = slope < room * curvature ? slope / curvature : room;
        double gain = move * (slope - move * curvature / 2);
        if (gain > best.value) {
            best.value = gain;
            best.place = j;
        }
    }
    return team_best(best).place;
}

/* Free up to so many members, and return how many. */
TEAM size free_some(Quadratic *qp, const Information *info, size most, double least) {
    size count = 0;
    while (count < most && qp->order < qp->capacity) {
        size j = best_to_free(qp, least);
        if (j < 0) break;
        /* After a step that would leave the bounds, the slopes say nothing of the next member. */
        int overshoots = fabs(qp->slopes[j]) > (qp->upper[j] - qp->lower[j]) * qp->outside[j];
        if (overshoots && count) break;
        set_free(qp, info, j, 0);
        count++;
        if (overshoots) break;
        find_level(qp);
    }
    return count;
}

/* If the last free weight could be traded for others at no cost, as a copy's can, push it away. */
TEAM void push_if_redundant(Quadratic *qp, double least) {
    size last = qp->order - 1, member = qp->members[last];
    double pivot = qp->factor[last * qp->stride + member];
    if (!last || pivot * pivot > REDUNDANT * qp->diagonal[member]) return;
    find_level(qp);
    if (fabs(qp->half_slopes[last]) * pivot > least) return;
    double change = -2 * qp->weights[member] * pivot - qp->half_slopes[last];
    ONCE qp->half_slopes[last] += change;
}

/* The first `between` members are between their bounds. One at least is freed, to set the level. */
TEAM void minimise_quadratic(Quadratic *qp, const Information *info, size between, double least) {
    FOR(j, between ? between : 1) {
        set_free(qp, info, j, j / 8 * 8);
        push_if_redundant(qp, least);
    }
    descend_within_bounds(qp);
    int has_moved = 1;
    FOR(descent, DESCENTS * qp->count) {
        size block = has_moved ? 1 + qp->order / BLOCK_SHARE : 1;
        if (!free_some(qp, info, block, least)) return;
        has_moved = descend_within_bounds(qp);
    }
}
