// Search a batch's shortlists, with a block for each. `launch.py` puts the headers before this.

extern "C" __global__ void __launch_bounds__(RESIDENT_WARPS * WARP, 1)
exchange(const void *gram, const void *correlations, const void *room, const long long *labels,
         const int *starts, const void *moments, int *slots, double *workspace, offset own_room,
         int is_single, size count, size n, size r, size runs, size filled, size additions,
         int steps, int seed, size fixed) {
    Shortlists lists = {
        is_single, count, n, r, runs, filled, additions, steps, seed, fixed,
        gram, correlations, room, labels, starts, moments, slots,
    };
    Arena arena = arena_of(workspace, own_room);
    Walk walk;
    reserve_walk(&walk, &lists, &arena);
    if (arena.left < 0) return;
    for (size problem; (problem = next_problem(workspace)) < count;)
        search_shortlist(&walk, &lists, problem);
}
