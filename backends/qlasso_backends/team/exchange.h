/* Greedy steps and a tabu walk on one shortlist, as `_design/batch/moves.py` defines them.

   With the runs' covariance K, noise included, a row of `solved` is K⁻¹ times the identity, the runs'
   rows of the Gram matrix, and their correlations. The row of an empty slot is zero. */

/* As `BARRED` and `HELD` in `_tuning/batches.py`. */
#define BARRED 3
#define HELD 4

typedef struct {
    size n, r, runs, width;
    int is_single;
    const void *gram;
    const long long *labels;
    double value; /* less that without runs */
    double *solved, *change, *factors;
    double *pivots, *relevances, *correlations; /* by candidate; the last is (r, n) */
    double *room, *barred, *gains, *held;
    size *slots;
} Walk;

TEAM void reserve_walk(Walk *walk, const Shortlists *lists, Arena *arena) {
    size n = walk->n = lists->n, runs = walk->runs = lists->runs, r = walk->r = lists->r;
    walk->width = runs + n + r;
    walk->is_single = lists->is_single;
    walk->slots = (size *)reserve(arena, runs);
    walk->held = (double *)reserve(arena, runs);
    walk->factors = (double *)reserve(arena, runs);
    walk->change = (double *)reserve(arena, walk->width);
    walk->pivots = (double *)reserve(arena, n);
    walk->relevances = (double *)reserve(arena, n);
    walk->gains = (double *)reserve(arena, n);
    walk->room = (double *)reserve(arena, n);
    walk->barred = (double *)reserve(arena, n);
    walk->correlations = (double *)reserve(arena, r * n);
    walk->solved = (double *)reserve(arena, runs * walk->width);
}

/* Make the update of rank one that `change` and `factors` describe. */
ROUTINE void update(Walk *walk, double inverse) {
    size n = walk->n, width = walk->width;
    const double *change = walk->change, *shares = change + walk->runs, *coef = shares + n;
    FOR(i, walk->runs) {
        double factor = walk->factors[i] * inverse, *row = walk->solved + i * width;
        EACH(t, width) row[t] += factor * change[t];
    }
    EACH(j, n) {
        walk->pivots[j] -= shares[j] * shares[j] * inverse;
        walk->relevances[j] = 0;
    }
    FOR(k, walk->r) {
        double factor = coef[k] * inverse, *row = walk->correlations + k * n;
        EACH(j, n) {
            row[j] -= factor * shares[j];
            walk->relevances[j] += row[j] * row[j];
        }
        walk->value -= factor * coef[k];
    }
}

TEAM void empty_slot(Walk *walk, size slot) {
    double *row = walk->solved + slot * walk->width, kept = row[slot];
    EACH(t, walk->width) walk->change[t] = row[t];
    EACH(i, walk->runs) walk->factors[i] = row[i];
    update(walk, -1 / kept);
    EACH(t, walk->width) row[t] = 0;
    EACH(i, walk->runs) walk->solved[i * walk->width + slot] = 0;
}

ROUTINE void fill_slot(Walk *walk, size slot, size place) {
    size n = walk->n, runs = walk->runs, width = walk->width;
    double *leverages = walk->change + runs, pivot = walk->pivots[place];
    EACH(j, n) leverages[j] = float_at(walk->gram, (offset)place * n + j, walk->is_single);
    EACH(i, runs) walk->factors[i] = leverages[walk->slots[i]];
    subtract_rows(walk->solved + runs, runs, width, n, walk->factors, 1, leverages);
    EACH(i, runs)
        walk->change[i] = walk->factors[i] = i == slot ? 1 : -walk->solved[i * width + runs + place];
    EACH(k, walk->r) leverages[n + k] = walk->correlations[k * n + place];
    update(walk, 1 / (pivot > 1 ? pivot : 1));
    ONCE walk->slots[slot] = place;
}

/* Change the room of a candidate, wherever it is in the shortlist. */
TEAM void change_room(Walk *walk, size place, double change) {
    EACH(j, walk->n) walk->room[j] += walk->labels[j] == walk->labels[place] ? change : 0;
}

TEAM void read_shortlist(Walk *walk, const Shortlists *lists, offset problem) {
    size n = walk->n, r = walk->r;
    int is_single = walk->is_single;
    walk->gram = (const char *)lists->gram + problem * n * n * (is_single ? 4 : 8);
    walk->labels = lists->labels + problem * n;
    walk->value = 0;
    EACH(j, n) {
        walk->pivots[j] = 1 + float_at(walk->gram, (offset)j * n + j, is_single);
        walk->room[j] = float_at(lists->room, problem * n + j, is_single);
        walk->barred[j] = walk->relevances[j] = 0;
        FOR(k, r) {
            double entry = float_at(lists->correlations, (problem * n + j) * r + k, is_single);
            walk->correlations[k * n + j] = entry;
            walk->relevances[j] += entry * entry;
        }
    }
    EACH(t, walk->runs * walk->width) walk->solved[t] = 0;
    EACH(i, walk->runs) {
        walk->slots[i] = i;
        walk->held[i] = 0;
    }
    FOR(i, lists->filled) fill_slot(walk, i, i);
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
        walk->gains[j] = walk->room[j] >= 1 ? walk->relevances[j] / pivot : NO_SCORE;
    }
    size place = best_gain(walk, NO_SCORE).place;
    if (place < 0) return;
    fill_slot(walk, slot, place);
    change_room(walk, place, -1);
}

/* Write what each candidate would gain in the place of a run, as in `_core/exchange.py`. */
TEAM void rate_exchanges(Walk *walk, size slot, int step) {
    size n = walk->n;
    const double *row = walk->solved + slot * walk->width, *shares = row + walk->runs;
    const double *coef = shares + n, *room = walk->room, *barred = walk->barred;
    double *gains = walk->gains, kept = row[slot], lost = 0;
    long long own = walk->labels[walk->slots[slot]];
    EACH(j, n) gains[j] = 0;
    FOR(k, walk->r) {
        EACH(j, n) gains[j] += coef[k] * walk->correlations[k * n + j];
        lost += coef[k] * coef[k];
    }
    EACH(j, n) {
        double grown = walk->pivots[j] > 1 ? walk->pivots[j] : 1;
        double drop = 2 * shares[j] * gains[j] + kept * walk->relevances[j] - lost * grown;
        double gain = drop / (kept * grown + shares[j] * shares[j]);
        gains[j] = (room[j] >= 1) & (barred[j] <= step) & (walk->labels[j] != own) ? gain : NO_SCORE;
    }
}

/* Take the best exchange that is not barred, even uphill. */
TEAM void take_exchange(Walk *walk, int step, int seed) {
    Best best = {NO_SCORE, -1};
    size slot = -1, runs = walk->runs;
    FOR(i, runs) {
        if (walk->held[i] > step) continue;
        rate_exchanges(walk, i, step);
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
    double least = walk->value;
    EACH(i, runs) best[i] = (int)walk->slots[i];
    FOR(step, lists->steps) {
        take_exchange(walk, (int)step, lists->seed);
        if (!(walk->value < least)) continue;
        least = walk->value;
        EACH(i, runs) best[i] = (int)walk->slots[i];
    }
}
