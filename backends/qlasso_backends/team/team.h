/* What the kernels of this folder share.

   Its headers are both C and CUDA C++. They are written for a team, whose own header comes first
   and defines:

     size, offset    the types of a count, and of a distance within A
     TEAM, ROUTINE   what precedes a function, and a long one with many callers
     FOR(i, n)       a loop that every member runs whole
     EACH(i, n)      a loop that the members share; they meet before it and after it
     EACH_COLUMN(i, rows, j, columns)    the same over a matrix; one member has all of a column
     team_sum, team_most, team_least, team_best    of one number from each member
     Arena, reserve  working memory
     dot, products, subtract_rows, cross_products, solve_upper, rotate, multiply, list_positive
                     the innermost loops

   Every member holds the same scalars. Arrays are written within EACH alone, so they may be read
   anywhere else. */

#define ONCE EACH(only, 1)
/* What ranks below everything. */
#define NO_SCORE -1e300

enum { SOLVED, STALLED, TOO_COARSE };

typedef struct {
    double value;
    size place;
} Best;

TEAM double float_at(const void *floats, offset i, int is_single) {
    return is_single ? ((const float *)floats)[i] : ((const double *)floats)[i];
}

TEAM void set_float(void *floats, offset i, int is_single, double value) {
    if (is_single) ((float *)floats)[i] = (float)value;
    else ((double *)floats)[i] = value;
}

/* The left factor of `multiply`: entry (i, t) is at i · row_step + t · step. */
typedef struct {
    const double *entries;
    size row_step, step;
} Factors;

/* What `multiply` does with its product. */
enum { SET, ADD, SUBTRACT };
