/* The team of one CPU thread; `team/team.h` says what a team defines. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef ptrdiff_t size;
typedef ptrdiff_t offset;

#define TEAM static inline
#define ROUTINE static
#define FOR(i, count) for (size i = 0, i##_end = (count); i < i##_end; i++)
#define EACH FOR
#define EACH_COLUMN(i, rows, j, columns) FOR(i, rows) FOR(j, columns)
#define team_sum(value) (value)
#define team_most(value) (value)
#define team_least(value) (value)
#define team_best(best) (best)

/* Each array is a block of its own, so that a sanitiser sees where it ends. */
typedef struct {
    void *blocks[48];
    int count, is_short;
} Arena;

static inline void *reserve(Arena *arena, size doubles) {
    void *block = NULL;
#ifdef _WIN32
    block = malloc(doubles * sizeof(double));
#else
    /* A vector that straddles two cache lines is slow to load. */
    if (posix_memalign(&block, 64, doubles * sizeof(double))) block = NULL;
#endif
    arena->blocks[arena->count++] = block;
    arena->is_short |= !block;
    return block;
}

static inline void release(Arena *arena) {
    while (arena->count) free(arena->blocks[--arena->count]);
}
