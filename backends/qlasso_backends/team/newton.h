/* Solve one design of a batch. A round finds all the gains, and takes a step on a working set. */

/* The damping that keeps dependent weights' step finite. */
#define DAMPING 1e-13
/* Far from the optimum M may be singular, and Newton's model of it is poor. So a cold start blends
   in this multiple of an even design, which then falls with a power of the gap. */
#define FIRST_BLEND 0.5
/* Near the optimum a step lowers the value by less than its rounding, and is still right. */
#define VALUE_SLACK 1e-10
#define HALVINGS 12
/* A section of the candidates makes about so many offers. */
#define SECTION_OFFERS 24
/* So many rounds without a lower value or a narrower gap end a solve. */
#define IDLE_ROUNDS 4

typedef struct {
    Weights weights;
    Quadratic qp;
    Information info;
    size offers;
    double blend, value;
} Newton;

TEAM void reserve_newton(Newton *newton, const Designs *designs, Arena *arena) {
    size capacity = (size)designs->settings[FREE_CAPACITY];
    size offers = newton->offers = (size)designs->settings[OFFERS];
    size most = capacity + 3 * offers < designs->n ? capacity + 3 * offers : designs->n;
    newton->info.rows = 0;
    reserve_information(&newton->info, designs, arena);
    reserve_quadratic(&newton->qp, &newton->info, capacity, most, arena);
    reserve_weights(&newton->weights, designs->n, offers, arena);
}

/* Form the information of a design that measures all that a feasible one can. */
TEAM void form_even(Newton *newton) {
    Weights *weights = &newton->weights;
    Information *info = &newton->info;
    double *shares = weights->scores;
    EACH(i, weights->n) shares[i] = weights->upper[i] - weights->lower[i];
    double scale = smaller(1, (1 - sum_of(weights->lower, weights->n)) / sum_of(shares, weights->n));
    EACH(i, weights->n) shares[i] *= scale;
    EACH(t, info->m * padded(info->m)) info->even[t] = 0;
    add_runs(info, shares, info->even);
}

/* Take the start's weights within their bounds, and say whether the kernel can go on from them. */
TEAM int read_start(Newton *newton, const Designs *designs, offset problem) {
    Weights *weights = &newton->weights;
    double *values = weights->values, *lower = weights->lower, *upper = weights->upper, between = 0;
    size n = weights->n;
    int is_single = designs->is_single;
    if (!designs->start.floats) return 0;
    read_padded(floats_of(designs->start, problem, is_single), 0, is_single, n, values);
    if (!(sum_of(values, n) > 0)) return 0;
    EACH(i, n) {
        values[i] = values[i] > lower[i] ? smaller(values[i], upper[i]) : lower[i];
        between += lower[i] < values[i] && values[i] < upper[i];
    }
    return team_sum(between) <= newton->qp.capacity - (newton->qp.capacity < n) * newton->offers;
}

TEAM void begin(Newton *newton, const Designs *designs, offset problem) {
    Weights *weights = &newton->weights;
    Information *info = &newton->info;
    size n = weights->n;
    int is_single = designs->is_single;
    double *values = weights->values, *lower = weights->lower, *upper = weights->upper;
    read_problem(info, designs, problem);
    read_padded(floats_of(designs->lower, problem, is_single), 0, is_single, n, lower);
    read_padded(floats_of(designs->upper, problem, is_single), 0, is_single, n, upper);
    newton->qp.damping = DAMPING;
    newton->blend = 0;
    if (read_start(newton, designs, problem)) {
        double lacking = mend_sum(weights);
        form_matrix(info, values);
        newton->value = value_of(info, 0);
        if (!(lacking > SUM_SLACK)) return;
    } else {
        EACH(i, n) values[i] = lower[i];
        form_even(newton);
        form_matrix(info, values);
        value_of(info, 1);
        newton->blend = FIRST_BLEND;
    }
    find_gains(info, weights->gains);
    size few = info->m < newton->offers ? info->m : newton->offers;
    fill_up(weights, newton->offers, few, newton->qp.places);
    form_matrix(info, values);
    newton->value = value_of(info, newton->blend);
}

/* List the weights between their bounds, then some on either bound. Return how many are between. */
TEAM size choose_members(Newton *newton) {
    Weights *weights = &newton->weights;
    Quadratic *qp = &newton->qp;
    size n = weights->n, offers = newton->offers, *places = qp->places;
    size sections = 1 + offers / SECTION_OFFERS;
    const double *values = weights->values, *lower = weights->lower, *upper = weights->upper;
    const double *gains = weights->gains;
    double *scores = weights->scores;
    EACH(i, n) scores[i] = smaller(values[i] - lower[i], upper[i] - values[i]);
    size between = list_positive(scores, n, places, qp->capacity);
    if (between > qp->capacity) return between;

    EACH(i, n) scores[i] = (values[i] == lower[i]) & (lower[i] < upper[i]) ? gains[i] : NO_SCORE;
    size count = between + pick_best(weights, n, offers, sections, places + between);
    count += pick_best(weights, n, (offers + 1) / 2, (offers + 1) / 2, places + count);

    size *full = newton->info.support;
    EACH(i, n) scores[i] = (values[i] == upper[i]) & (lower[i] < upper[i]);
    size filled = list_positive(scores, n, full, n);
    EACH(k, filled) scores[k] = -gains[full[k]];
    size givers = pick_best(weights, filled, offers, sections, places + count);
    EACH(j, givers) places[count + j] = full[places[count + j]];
    count = qp->count = count + givers;
    EACH(j, count) {
        qp->weights[j] = values[places[j]];
        qp->lower[j] = lower[places[j]];
        qp->upper[j] = upper[places[j]];
    }
    return between;
}

/* Go to the quadratic's minimum, or as far towards it as the value falls. Say whether any way does. */
TEAM int search_line(Newton *newton) {
    Quadratic *qp = &newton->qp;
    double *values = newton->weights.values, *before = qp->carry, length = 1;
    EACH(j, qp->count) before[j] = values[qp->places[j]];
    FOR(halving, HALVINGS) {
        EACH(j, qp->count) {
            double end = qp->weights[j];
            values[qp->places[j]] = halving ? before[j] + length * (end - before[j]) : end;
        }
        mend_sum(&newton->weights);
        form_matrix(&newton->info, values);
        double value = value_of(&newton->info, newton->blend);
        if (value <= newton->value * (1 + VALUE_SLACK)) {
            newton->value = value;
            return 1;
        }
        length /= 2;
    }
    EACH(j, qp->count) values[qp->places[j]] = before[j];
    return 0;
}

TEAM void fade_blend(Newton *newton, double gap, double tol) {
    double blend = gap > 0 ? FIRST_BLEND * gap * gap * gap * gap : 0;
    if (!(blend < newton->blend)) return;
    newton->blend = blend > tol ? blend : 0;
    newton->value = value_of(&newton->info, newton->blend);
}

/* Go on until no exchange gains more than `tol` of the highest gain, and return the outcome. */
ROUTINE int step_in_rounds(Newton *newton, double tol, int allowed, int *rounds) {
    double least_gap = 2;
    for (int idle = 0; idle < IDLE_ROUNDS && *rounds < allowed; ++*rounds) {
        find_gains(&newton->info, newton->weights.gains);
        Extremes extremes = extremes_of(&newton->weights);
        double unit = extremes.highest, before = newton->value;
        double gap = unit > extremes.lowest ? 1 - extremes.lowest / unit : 0;
        if (!(before >= 0)) return STALLED;
        if (gap <= tol && newton->blend == 0) return SOLVED;
        if (gap > tol) {
            size between = choose_members(newton);
            if (between > newton->qp.capacity || !newton->qp.count) return STALLED;
            form_quadratic(&newton->qp, &newton->info, newton->weights.gains, unit);
            minimise_quadratic(&newton->qp, &newton->info, between, tol / 4);
            size order = newton->qp.order;
            int is_full = order == newton->qp.capacity && order < newton->weights.n;
            if (!search_line(newton) || is_full) return STALLED;
        }
        idle = gap < 0.9 * least_gap || newton->value < before * (1 - VALUE_SLACK) ? 0 : idle + 1;
        least_gap = smaller(gap, least_gap);
        fade_blend(newton, gap, tol);
    }
    return STALLED;
}

/* From an even share, steps with this much damping keep what symmetry the ties have. */
TEAM int share_ties(Newton *newton, double tol, int allowed, int *rounds) {
    Extremes extremes = extremes_of(&newton->weights);
    double level = (extremes.highest + extremes.lowest) / 2;
    if (!spread_ties(&newton->weights, level, 2 * tol * level)) return SOLVED;
    newton->qp.damping = sqrt(tol);
    form_matrix(&newton->info, newton->weights.values);
    newton->value = value_of(&newton->info, 0);
    return step_in_rounds(newton, tol, allowed, rounds);
}

TEAM void solve_design(Newton *newton, const Designs *designs, offset problem) {
    double tol = designs->settings[NEWTON_TOL];
    int allowed = (int)designs->settings[NEWTON_ROUNDS], rounds = 0, is_single = designs->is_single;
    size n = designs->n;
    begin(newton, designs, problem);
    int outcome = step_in_rounds(newton, tol, allowed, &rounds);
    if (outcome == SOLVED && designs->settings[SPREADS_TIES] != 0)
        outcome = share_ties(newton, tol, allowed, &rounds);
    snap(&newton->weights, is_single ? SINGLE_SUM_ROUNDING : SUM_ROUNDING);
    EACH(i, n) set_float(designs->weights, problem * n + i, is_single, newton->weights.values[i]);
    ONCE {
        designs->rounds[problem] = rounds;
        designs->outcomes[problem] = outcome;
    }
}
