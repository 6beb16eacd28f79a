/* What a call of the Newton kernel is given, and where it writes.

   It minimises tr KᵀM⁻¹K, or −log det M, where M = P + Σ wᵢAᵢAᵢᵀ, over weights within bounds that
   sum to one. */

/* Floats in C order. The step from one problem's to the next is zero if they share them. */
typedef struct {
    const void *floats;
    offset step;
} Given;

/* The settings, in the order of `NewtonSettings` in `generic/kernels.py`. */
enum { NEWTON_TOL, NEWTON_ROUNDS, FREE_CAPACITY, OFFERS, IS_DETERMINANT, SPREADS_TIES, SETTINGS };

typedef struct {
    int is_single;
    size count, n, q, m, r;
    double settings[SETTINGS];
    Given rows;    /* (n, q, m) */
    Given targets; /* (m, r) */
    Given known;   /* P */
    Given lower, upper;
    Given start; /* weights, which need not be feasible; absent or zero for a cold start */
    void *weights;
    int *rounds, *outcomes;
} Designs;
