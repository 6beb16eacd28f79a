/* Greedy steps and a tabu walk on one shortlist, as `_design/batch/moves.py` defines them.

   With the runs' covariance K, noise included, a row of `solved` is K⁻¹ times the identity, the runs'
   rows of the Gram matrix, and their correlations. The row of an empty slot is zero.

   Under moments, that last part c is not held. In its place are its products with each run's c, and
   with each candidate's posterior correlations, so that a step costs the same for any targets. */

/* As `BARRED` and `HELD` in `_tuning/batches.py`. */
#define BARRED 3
#define HELD 4

typedef struct {
    size n, r, runs, width;
    int is_single;
    int has_moments, has_targets;
    const void *gram, *moments;
    const long long *labels;
    double value; /* the variance or the inverse determinant, beside that of the walk's start */
    double *solved, *change, *factors;
    double *pivots, *relevances, *correlations; /* by candidate; the last is (r, n) */
    double *offered; /* the pivots, with 0 for a candidate that may not come */
    double *room, *barred, *gains, *held;
    size *slots;
} Walk;

TEAM void reserve_walk(Walk *walk, const Shortlists *lists, Arena *arena) {
    size n = walk->n = lists->n, runs = walk->runs = lists->runs, r = walk->r = lists->r;
    walk->has_moments = lists->moments != 0;
    walk->has_targets = walk->has_moments || r;
    walk->width = runs + n + (walk->has_moments ? runs + n : r);
    walk->is_single = lists->is_single;
    walk->slots = (size *)reserve(arena, runs);
    walk->held = (double *)reserve(arena, runs);
    walk->factors = (double *)reserve(arena, runs);
    walk->change = (double *)reserve(arena, walk->width);
    walk->pivots = (double *)reserve(arena, n);
    walk->relevances = (double *)reserve(arena, n);
    walk->gains = (double *)reserve(arena, n);
    walk->offered = (double *)reserve(arena, n);
    walk->room = (double *)reserve(arena, n);
    walk->barred = (double *)reserve(arena, n);
    walk->correlations = (double *)reserve(arena, r * n);
    walk->solved = (double *)reserve(arena, runs * walk->width);
}

/* `square` is that of the signal's correlations, and `change` ends with their products. */
TEAM void update_moments(Walk *walk, double inverse, double square) {
    size n = walk->n, runs = walk->runs, half = runs + n;
    const double *change = walk->change, *shares = change + runs;
    const double *products = change + half, *pulls = products + runs;
    FOR(i, runs) {
        double factor = walk->factors[i] * inverse, *row = walk->solved + i * walk->width + half;
        double along = (products[i] + factor * square) * inverse;
        EACH(k, runs) row[k] += factor * products[k] + along * change[k];
        EACH(j, n) row[runs + j] += factor * pulls[j] - along * shares[j];
    }
    EACH(j, n) {
        double share = shares[j] * inverse;
        walk->relevances[j] += share * (share * square - 2 * pulls[j]);
    }
    walk->value -= square * inverse;
}

TEAM void update_correlations(Walk *walk, double inverse) {
    size n = walk->n;
    const double *shares = walk->change + walk->runs, *coef = shares + n;
    EACH(j, n) walk->relevances[j] = 0;
    FOR(k, walk->r) {
        double factor = coef[k] * inverse, *row = walk->correlations + k * n;
        EACH(j, n) {
            row[j] -= factor * shares[j];
            walk->relevances[j] += row[j] * row[j];
        }
        walk->value -= factor * coef[k];
    }
}

/* Make the update of rank one that `change` and `factors` describe. */
ROUTINE void update(Walk *walk, double inverse, double square) {
    size n = walk->n, length = walk->runs + n + walk->r;
    const double *change = walk->change, *shares = change + walk->runs;
    FOR(i, walk->runs) {
        double factor = walk->factors[i] * inverse, *row = walk->solved + i * walk->width;
        if (factor != 0) EACH(t, length) row[t] += factor * change[t];
    }
    EACH(j, n) walk->pivots[j] -= shares[j] * shares[j] * inverse;
    if (walk->has_moments) update_moments(walk, inverse, square);
    else if (walk->r) update_correlations(walk, inverse);
    else walk->value *= fabs(inverse);
}

TEAM void empty_slot(Walk *walk, size slot) {
    size half = walk->runs + walk->n;
    double *row = walk->solved + slot * walk->width, kept = row[slot];
    EACH(t, walk->width) walk->change[t] = row[t];
    EACH(i, walk->runs) walk->factors[i] = row[i];
    update(walk, -1 / kept, walk->has_moments ? row[half + slot] : 0);
    EACH(t, walk->width) row[t] = 0;
    EACH(i, walk->runs) {
        walk->solved[i * walk->width + slot] = 0;
        if (walk->has_moments) walk->solved[i * walk->width + half + slot] = 0;
    }
}

/* Write the products of a candidate's posterior correlations. `factors` has its Gram entries. */
TEAM void find_products(Walk *walk, size place) {
    size n = walk->n, runs = walk->runs, width = walk->width, half = runs + n;
    double *products = walk->change + half, *pulls = products + runs;
    EACH(j, n) pulls[j] = float_at(walk->moments, (offset)place * n + j, walk->is_single);
    EACH(i, runs) products[i] = pulls[walk->slots[i]];
    subtract_rows(walk->solved + runs, runs, width, n, products, 1, pulls);
    subtract_rows(walk->solved + half + runs, runs, width, n, walk->factors, 1, pulls);
    EACH(i, runs) products[i] = walk->solved[i * width + half + runs + place];
}

ROUTINE void fill_slot(Walk *walk, size slot, size place) {
    size n = walk->n, runs = walk->runs, width = walk->width;
    double *leverages = walk->change + runs, pivot = walk->pivots[place];
    EACH(j, n) leverages[j] = float_at(walk->gram, (offset)place * n + j, walk->is_single);
    EACH(i, runs) walk->factors[i] = leverages[walk->slots[i]];
    subtract_rows(walk->solved + runs, runs, width, n, walk->factors, 1, leverages);
    if (walk->has_moments) find_products(walk, place);
    EACH(i, runs)
        walk->change[i] = walk->factors[i] = i == slot ? 1 : -walk->solved[i * width + runs + place];
    EACH(k, walk->r) leverages[n + k] = walk->correlations[k * n + place];
    update(walk, 1 / (pivot > 1 ? pivot : 1), walk->relevances[place]);
    ONCE walk->slots[slot] = place;
}

/* Change the room of a candidate, wherever it is in the shortlist. */
TEAM void change_room(Walk *walk, size place, double change) {
    EACH(j, walk->n) walk->room[j] += walk->labels[j] == walk->labels[place] ? change : 0;
}

TEAM void read_shortlist(Walk *walk, const Shortlists *lists, offset problem) {
    size n = walk->n, r = walk->r;
    int is_single = walk->is_single;
    offset before = problem * n * n * (is_single ? 4 : 8);
    walk->gram = (const char *)lists->gram + before;
    if (walk->has_moments) walk->moments = (const char *)lists->moments + before;
    walk->labels = lists->labels + problem * n;
    walk->value = 0;
    EACH(j, n) {
        walk->pivots[j] = 1 + float_at(walk->gram, (offset)j * n + j, is_single);
        walk->room[j] = float_at(lists->room, problem * n + j, is_single);
        walk->barred[j] = walk->relevances[j] = 0;
        if (walk->has_moments)
            walk->relevances[j] = float_at(walk->moments, (offset)j * n + j, is_single);
        FOR(k, r) {
            double entry = float_at(lists->correlations, (problem * n + j) * r + k, is_single);
            walk->correlations[k * n + j] = entry;
            walk->relevances[j] += entry * entry;
        }
    }
    EACH(t, walk->runs * walk->width) walk->solved[t] = 0;
    EACH(i, walk->runs) {
        walk->slots[i] = i;
        walk->held[i] = i < lists->fixed ? lists->steps : 0;
    }
    FOR(i, lists->filled) {
        size place = lists->starts ? lists->starts[problem * lists->filled + i] : i;
        fill_slot(walk, i, place >= 0 && place < n ? place : 0);
    }
}

/* Return the first of the candidates' best gains, if it is above a floor. */
TEAM Best best_gain(const Walk *walk, double floor) {
    Best best = {floor, -1};
    EACH(j, walk->n) if (walk->gains[j] > best.value) {
        best.value = walk->gains[j];
        best.place = j;
    }
    return team_best(best);
}

TEAM void add_best_run(Walk *walk, size slot) {
    EACH(j, walk->n) {
        double pivot = walk->pivots[j] > 1 ? walk->pivots[j] : 1;
        double gain = walk->has_targets ? walk->relevances[j] / pivot : pivot;
        walk->gains[j] = walk->room[j] >= 1 ? gain : NO_SCORE;
    }
    size place = best_gain(walk, NO_SCORE).place;
    if (place < 0) return;
    fill_slot(walk, slot, place);
    change_room(walk, place, -1);
}

/* Write what each candidate would gain in the place of a run, as in `_core/exchange.py`, and say
   whether one exceeds a floor. */
TEAM int rate_exchanges(Walk *walk, size slot, double floor) {
    size n = walk->n, runs = walk->runs;
    const double *row = walk->solved + slot * walk->width, *shares = row + runs, *coef = shares + n;
    const double *offered = walk->offered, *relevances = walk->relevances, *pulls = walk->gains;
    double *gains = walk->gains, kept = row[slot], lost = 0, above = 0;
    if (!walk->has_targets) {
        EACH(j, n) {
            double growth = kept * offered[j] + shares[j] * shares[j];
            gains[j] = offered[j] > 0 ? growth : NO_SCORE;
            above += gains[j] > floor ? 1.0 : 0.0;
        }
        return team_sum(above) > 0;
    }
    if (walk->has_moments) {
        pulls = coef + runs;
        lost = coef[slot];
    } else {
        EACH(j, n) gains[j] = 0;
    }
    FOR(k, walk->r) {
        EACH(j, n) gains[j] += coef[k] * walk->correlations[k * n + j];
        lost += coef[k] * coef[k];
    }
    EACH(j, n) {
        double drop = 2 * shares[j] * pulls[j] + kept * relevances[j] - lost * offered[j];
        double gain = drop / (kept * offered[j] + shares[j] * shares[j]);
        gains[j] = offered[j] > 0 ? gain : NO_SCORE;
        above += gains[j] > floor ? 1.0 : 0.0;
    }
    return team_sum(above) > 0;
}

/* Take the best exchange that is not barred, even uphill. */
TEAM void take_exchange(Walk *walk, int step, int seed) {
    Best best = {NO_SCORE, -1};
    size slot = -1, runs = walk->runs;
    EACH(j, walk->n) {
        double pivot = walk->pivots[j] > 1 ? walk->pivots[j] : 1;
        walk->offered[j] = (walk->room[j] >= 1) & (walk->barred[j] <= step) ? pivot : 0;
    }
    FOR(i, runs) {
        if (walk->held[i] > step || !rate_exchanges(walk, i, best.value)) continue;
        long long label = walk->labels[walk->slots[i]];
        EACH(j, walk->n) walk->gains[j] = walk->labels[j] == label ? NO_SCORE : walk->gains[j];
        Best own = best_gain(walk, best.value);
        if (own.place < 0) continue;
        best = own;
        slot = i;
    }
    if (slot < 0) return;
    size removed = walk->slots[slot];
    /* The tenures vary as if at random, so that a walk does not cycle. */
    int root = (step + 31 * seed) % 101, draw = root * root % 101;
    EACH(j, walk->n)
        if (walk->labels[j] == walk->labels[removed])
            walk->barred[j] = step + 2 + draw % (runs + BARRED);
    ONCE walk->held[slot] = step + 1 + draw % (2 + runs / HELD);
    change_room(walk, removed, 1);
    change_room(walk, best.place, -1);
    empty_slot(walk, slot);
    fill_slot(walk, slot, best.place);
}

TEAM void search_shortlist(Walk *walk, const Shortlists *lists, offset problem) {
    size runs = walk->runs;
    int *best = lists->slots + problem * runs;
    read_shortlist(walk, lists, problem);
    FOR(i, lists->additions) add_best_run(walk, lists->filled + i);
    double least = walk->value = !walk->has_targets;
    EACH(i, runs) best[i] = (int)walk->slots[i];
    FOR(step, lists->steps) {
        take_exchange(walk, (int)step, lists->seed);
        if (!(walk->value < least)) continue;
        least = walk->value;
        EACH(i, runs) best[i] = (int)walk->slots[i];
    }
}
