// Pivot on a batch, with a block for each problem. `launch.py` puts the headers before this.

extern "C" __global__ void __launch_bounds__(RESIDENT_WARPS * WARP, 1)
pivot(const void *A, offset problem_stride, offset row_stride, offset column_stride,
      const void *targets, const void *lams, const int *allowed, const void *start,
      const size *pools, void *coef, void *duals, int *rounds, int *outcomes, double *workspace,
      offset room, double tol, int is_single, size count, size m, size p, size n, size capacity,
      size most_offered) {
    Batch batch = {};
    batch.is_single = is_single;
    batch.count = count;
    batch.m = m;
    batch.p = batch.start_width = batch.width = p;
    batch.n = n;
    batch.tol = tol;
    batch.A = A;
    batch.problem_stride = problem_stride;
    batch.row_stride = row_stride;
    batch.column_stride = column_stride;
    batch.pools = pools;
    batch.targets = targets;
    batch.lams = lams;
    batch.allowed = allowed;
    batch.start_coef = start;
    batch.coef = coef;
    batch.duals = duals;
    batch.rounds = rounds;
    batch.outcomes = outcomes;

    Arena arena = arena_of(workspace, room);
    Pivoting pivoting;
    reserve_pivoting(&pivoting, m, capacity, most_offered, &arena);
    pivoting.scores = (double *)reserve(&arena, n + (m + 1) / 2);
    // Then nothing is written, and the certificate refuses whatever is there.
    if (arena.left < 0) return;
    for (size problem; (problem = next_problem(workspace)) < count;)
        solve_problem(&pivoting, &batch, problem);
}
