/* A thread's working memory and its loop over problems, for each kernel. */

/* The copy is too coarse if a problem's reads of A add up to more than both its pool and this share
   of all the columns. */
#define READ_SHARE 0.25

struct Solver {
    Pivoting pivoting;
    CodedPool coded;
    Arena arena;
    size scored; /* the largest pool for which `scores` has room */
};

static void free_solver(Solver *solver) {
    if (!solver) return;
    release(&solver->arena);
    free(solver->pivoting.scores);
    free(solver);
}

/* Without a copy, A itself is scored. This returns NULL if memory is short. */
static Solver *new_solver(size m, size capacity, size most_offered, const Codes *copy,
                          int goes_on) {
    Solver *solver = calloc(1, sizeof(Solver));
    if (!solver) return NULL;
    reserve_pivoting(&solver->pivoting, m, capacity, most_offered, &solver->arena);
    solver->pivoting.goes_on = goes_on;
    if (copy) {
        solver->pivoting.coded = &solver->coded;
        solver->coded.copy = *copy;
        solver->coded.dual = reserve(&solver->arena, copy->padded / 4);
    }
    if (solver->arena.is_short) {
        free_solver(solver);
        return NULL;
    }
    if (copy) memset(solver->coded.dual, 0, copy->padded * sizeof(int16_t));
    return solver;
}

/* Solve some problems, and return the next that is left; or −1 if memory is short. */
static size solve_from(Solver *solver, const Batch *batch, size first, size stop) {
    Pivoting *pivoting = &solver->pivoting;
    if (solver->scored < batch->n) {
        free(pivoting->scores);
        pivoting->scores = malloc(scoring_room(batch->m, batch->n) * sizeof(double));
        solver->scored = pivoting->scores ? batch->n : 0;
        if (!pivoting->scores) return -1;
    }
    for (pivoting->work = 0; first < stop && pivoting->work < WORK_PER_CALL; first++) {
        solver->coded.reads_left = fmax(batch->n, READ_SHARE * batch->p);
        solve_problem(pivoting, batch, first);
    }
    return first;
}

/* Solve some designs, and say whether there was memory for it. */
static int solve_designs(const Designs *designs, size first, size stop) {
    Arena arena = {0};
    Newton newton;
    reserve_newton(&newton, designs, &arena);
    for (; first < stop && !arena.is_short; first++) solve_design(&newton, designs, first);
    release(&arena);
    return !arena.is_short;
}

/* Likewise for some shortlists. */
static int search_shortlists(const Shortlists *lists, size first, size stop) {
    Arena arena = {0};
    Walk walk;
    reserve_walk(&walk, lists, &arena);
    for (; first < stop && !arena.is_short; first++) search_shortlist(&walk, lists, first);
    release(&arena);
    return !arena.is_short;
}
