/* A design's weights among their bounds: which to offer, and how to start and to end. */

/* The rounding of a sum of weights, in float32 and in float64. */
#define SINGLE_SUM_ROUNDING 9e-7
#define SUM_ROUNDING 1.7e-15
/* A sum that is off by less takes no weight off its bound. */
#define SUM_SLACK 1e-5

typedef struct {
    size n;
    double *values, *lower, *upper, *gains;
    double *scores; /* scratch */
    size *picks;    /* one for each group */
} Weights;

typedef struct {
    double highest, lowest; /* the gains of weights that can rise, and that can fall */
} Extremes;

TEAM void reserve_weights(Weights *weights, size n, size groups, Arena *arena) {
    weights->n = n;
    weights->picks = (size *)reserve(arena, groups);
    weights->values = (double *)reserve(arena, padded(n));
    weights->gains = (double *)reserve(arena, padded(n));
    weights->scores = (double *)reserve(arena, padded(n));
    weights->lower = (double *)reserve(arena, padded(n));
    weights->upper = (double *)reserve(arena, padded(n));
}

TEAM double smaller(double x, double y) { return x < y ? x : y; }

TEAM double sum_of(const double *values, size n) {
    double sum = 0;
    EACH(i, n) sum += values[i];
    return team_sum(sum);
}

TEAM Extremes extremes_of(const Weights *weights) {
    double highest = 0, lowest = 1e300;
    EACH(i, weights->n) {
        double gain = weights->gains[i], value = weights->values[i];
        double rising = value < weights->upper[i] ? gain : 0;
        double falling = value > weights->lower[i] ? gain : 1e300;
        highest = rising > highest ? rising : highest;
        lowest = smaller(falling, lowest);
    }
    Extremes found = {team_most(highest), team_least(lowest)};
    return found;
}

/* List the best of each group of the first n scores, take those away, and return their number.

   The candidates are cut into sections, each with interleaved groups, which yield about its best.
   On a fine grid the best are all neighbours, so more sections make the picks more varied. */
ROUTINE size pick_best(Weights *weights, size n, size groups, size sections, size *list) {
    size run = (n + sections - 1) / sections, step = groups / sections, added = 0;
    double *scores = weights->scores;
    groups = step * sections;
    EACH(group, groups) {
        size start = group / step * run, first = start + group % step, best = -1;
        size stop = start + run < n ? start + run : n;
        double top = NO_SCORE;
        for (size i = first; i < stop; i += step) {
            best = scores[i] > top ? i : best;
            top = scores[i] > top ? scores[i] : top;
        }
        weights->picks[group] = best;
    }
    ONCE FOR(group, groups) {
        size best = weights->picks[group];
        if (best < 0) continue;
        scores[best] = NO_SCORE;
        list[added++] = best;
    }
    return (size)team_sum((double)added);
}

/* Give what the sum lacks to the highest gains: in full while that fits, and the rest to a few. */
TEAM void fill_up(Weights *weights, size groups, size few, size *list) {
    double *values = weights->values, *upper = weights->upper;
    double lacking = 1 - sum_of(values, weights->n);
    while (lacking > SUM_ROUNDING) {
        EACH(i, weights->n) weights->scores[i] = values[i] < upper[i] ? weights->gains[i] : NO_SCORE;
        size count = pick_best(weights, weights->n, groups, 1, list);
        double room = 0;
        EACH(k, count) room += upper[list[k]] - values[list[k]];
        room = team_sum(room);
        if (!(room > 0)) return;
        if (room > lacking && groups > few) {
            groups = groups / 2 > few ? groups / 2 : few;
            continue;
        }
        EACH(k, count) {
            size i = list[k];
            double part = (upper[i] - values[i]) * (lacking / room);
            values[i] = room > lacking ? values[i] + part : upper[i];
        }
        lacking -= room;
    }
}

/* Let the weights between their bounds make up the sum, or if need be any that can give.
   Return what it still lacks. */
ROUTINE double mend_sum(Weights *weights) {
    double *values = weights->values, *lower = weights->lower, *upper = weights->upper;
    double *rooms = weights->scores, lacking = 1 - sum_of(values, weights->n);
    FOR(attempt, 2) {
        if (!(attempt ? lacking < -SUM_SLACK : fabs(lacking) > SUM_ROUNDING / 8)) break;
        EACH(i, weights->n) {
            double below = values[i] - lower[i], above = upper[i] - values[i];
            rooms[i] = attempt ? below : smaller(below, above);
        }
        double room = sum_of(rooms, weights->n);
        if (!(room > 0)) continue;
        double share = room > fabs(lacking) ? lacking / room : lacking > 0 ? 1 : -1;
        EACH(i, weights->n) {
            double value = values[i] + share * rooms[i];
            values[i] = value < lower[i] ? lower[i] : smaller(value, upper[i]);
        }
        lacking -= share * room;
    }
    return lacking;
}

/* Put the weights on their bounds, if all that keeps them off is the rounding of their sum. */
TEAM void snap(Weights *weights, double rounding) {
    double *values = weights->values, *lower = weights->lower, *upper = weights->upper, off = 0;
    EACH(i, weights->n) off += smaller(values[i] - lower[i], upper[i] - values[i]);
    if (!(team_sum(off) <= rounding)) return;
    EACH(i, weights->n) values[i] = values[i] - lower[i] < upper[i] - values[i] ? lower[i] : upper[i];
}

/* If a weight on a bound ties with another, share out evenly what all the tied ones hold.
   Say whether that was so. */
TEAM int spread_ties(Weights *weights, double level, double margin) {
    double *values = weights->values, *lower = weights->lower, *upper = weights->upper;
    double *rooms = weights->scores, tied = 0, bound = 0, held = 0;
    EACH(i, weights->n) {
        int ties = fabs(weights->gains[i] - level) <= margin && lower[i] < upper[i];
        rooms[i] = ties ? upper[i] - lower[i] : 0;
        held += ties ? values[i] - lower[i] : 0;
        tied += ties;
        bound += ties && (values[i] == lower[i] || values[i] == upper[i]);
    }
    if (team_sum(tied) < 2 || team_sum(bound) == 0) return 0;
    double share = team_sum(held) / sum_of(rooms, weights->n);
    EACH(i, weights->n) if (rooms[i] > 0) values[i] = smaller(lower[i] + share * rooms[i], upper[i]);
    return 1;
}
