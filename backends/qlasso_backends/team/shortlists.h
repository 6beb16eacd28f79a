/* What a call of the exchange kernel is given, and where it writes.

   It chooses a few runs from each of a batch's shortlists, under unit noise and a standard normal
   prior. It lowers the variance of some targets, which are given by their `correlations` or by the
   `moments` of those. With neither it raises the information. */

typedef struct {
    int is_single;
    size count, n, r, runs;
    size filled, additions; /* the runs so far, and how many to add greedily */
    int steps, seed;        /* of the tabu walk that follows */
    size fixed;             /* so many of the first runs stay */
    const void *gram;         /* (count, n, n) */
    const void *correlations; /* (count, n, r), with the target */
    const void *room;         /* (count, n), how many more runs each candidate may have */
    const long long *labels;  /* (count, n); a candidate may be at several places */
    const int *starts;        /* (count, filled), the runs so far; NULL for the first places */
    const void *moments;      /* (count, n, n), or NULL; r is then 0 */
    int *slots;               /* (count, runs), the place of each run */
} Shortlists;
