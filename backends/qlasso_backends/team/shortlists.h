/* What a call of the exchange kernel is given, and where it writes.

   It chooses a few runs from each of a batch's shortlists, to lower a linear criterion under unit
   noise and a standard normal prior. The first places of a shortlist hold the design so far. */

typedef struct {
    int is_single;
    size count, n, r, runs;
    size filled, additions; /* the runs so far, and how many to add greedily */
    int steps, seed;        /* of the tabu walk that follows */
    const void *gram;         /* (count, n, n) */
    const void *correlations; /* (count, n, r), with the target */
    const void *room;         /* (count, n), how many more runs each candidate may have */
    const long long *labels;  /* (count, n); a candidate may be at several places */
    int *slots;               /* (count, runs), the place of each run */
} Shortlists;
