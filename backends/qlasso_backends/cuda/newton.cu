// Solve a batch of designs, with a block for each. `launch.py` puts the headers before this.

extern "C" __global__ void __launch_bounds__(RESIDENT_WARPS * WARP, 1)
newton(const void *rows, const void *targets, const void *known, const void *lower,
       const void *upper, const void *start, void *weights, int *rounds, int *outcomes,
       double *workspace, offset room, offset rows_step, offset targets_step, offset known_step,
       offset lower_step, offset upper_step, offset start_step, double tol, int allowed,
       size capacity, size offers, int is_determinant, int spreads_ties, int is_single, size count,
       size n, size q, size m, size r) {
    Designs designs = {
        is_single, count, n, q, m, r,
        {tol, 1.0 * allowed, 1.0 * capacity, 1.0 * offers, 1.0 * is_determinant, 1.0 * spreads_ties},
        {rows, rows_step}, {targets, targets_step}, {known, known_step},
        {lower, lower_step}, {upper, upper_step}, {start, start_step},
        weights, rounds, outcomes,
    };
    Arena arena = arena_of(workspace, room);
    Newton solver;
    reserve_newton(&solver, &designs, &arena);
    // Then nothing is written, and the certificate refuses whatever is there.
    if (arena.left < 0) return;
    for (size problem; (problem = next_problem(workspace)) < count;)
        solve_design(&solver, &designs, problem);
}
