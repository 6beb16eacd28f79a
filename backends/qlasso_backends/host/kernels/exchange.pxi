# The door to the exchange kernel. Nothing passes unless it has the layout of `team/shortlists.h`.


def search_shortlists(
    size first, size stop, moves, gram, correlations, room, labels, starts, moments, slots
):
    cdef Shortlists lists
    cdef size itemsize = gram.itemsize, count, n, r
    cdef int has_memory
    count, n, r = correlations.shape
    lists.is_single, lists.count, lists.n, lists.r = itemsize == 4, count, n, r
    lists.runs, lists.filled, lists.additions, lists.steps, lists.seed, lists.fixed = moves
    if min(moves) < 0 or not moves.filled + moves.additions <= moves.runs <= n:
        raise ValueError(f"the kernel cannot make {moves} among {n} candidates")
    if itemsize not in (4, 8):
        raise ValueError("the kernel needs float32 or float64")
    if moments is not None and r:
        raise ValueError("the kernel takes correlations or their moments, not both")
    lists.gram = packed(gram, count * n * n, itemsize)
    lists.correlations = packed(correlations, count * n * r, itemsize)
    lists.room = packed(room, count * n, itemsize)
    lists.labels = <long long*>packed(labels, count * n, sizeof(long long))
    lists.starts = <int*>packed(starts, count * lists.filled, sizeof(int))
    lists.moments = packed(moments, count * n * n, itemsize)
    lists.slots = <int*>packed(slots, count * lists.runs, sizeof(int), PyBUF_WRITABLE)
    with nogil:
        has_memory = kernels.search_shortlists(&lists, first, min(stop, count))
    if not has_memory:
        raise MemoryError(f"no memory to search {n} candidates")
