// Search a batch's shortlists, with a warp for each. `launch.py` puts the headers before this.

// As in `pivot.cu`.
#define SHARED_ROOM 2304
#define RESIDENT_WARPS 8

extern "C" __global__ void __launch_bounds__(WARP, RESIDENT_WARPS)
exchange(const void *gram, const void *correlations, const void *room, const long long *labels,
         const int *starts, const void *moments, int *slots, double *workspace, offset own_room,
         int is_single, size count, size n, size r, size runs, size filled, size additions,
         int steps, int seed, size fixed) {
    __shared__ double shared[SHARED_ROOM];
    Shortlists lists = {
        is_single, count, n, r, runs, filled, additions, steps, seed, fixed,
        gram, correlations, room, labels, starts, moments, slots,
    };
    Arena arena = {shared, workspace + 1 + blockIdx.x * own_room, SHARED_ROOM, own_room};
    Walk walk;
    reserve_walk(&walk, &lists, &arena);
    if (arena.global_left < 0) return;
    for (size problem; (problem = next_problem(workspace)) < count;)
        search_shortlist(&walk, &lists, problem);
}
