// The team of one warp, which is a whole block; `team/team.h` says what a team defines.

typedef int size;
typedef long long offset;

#define WARP 32
#define ALL_LANES 0xffffffffu
#define TEAM __device__ __forceinline__
// Copies of such a function would only make the compilation long.
#define ROUTINE __device__ __attribute__((noinline))
#define FOR(i, count) for (size i = 0, i##_end = (count); i < i##_end; i++)
// The outer loop runs once, between two meetings.
#define EACH(i, count) \
    for (bool i##_is_due = meet(); i##_is_due; i##_is_due = !meet()) \
        for (size i = threadIdx.x, i##_end = (count); i < i##_end; i += WARP)

TEAM bool meet() {
    __syncwarp();
    return true;
}

// Both lanes of a pair do the same arithmetic, so that all end with the same bits.
template <class Real> TEAM Real team_sum(Real value) {
    for (int apart = WARP / 2; apart; apart /= 2) value += __shfl_xor_sync(ALL_LANES, value, apart);
    return value;
}

TEAM double team_most(double value) {
    for (int apart = WARP / 2; apart; apart /= 2)
        value = fmax(value, __shfl_xor_sync(ALL_LANES, value, apart));
    return value;
}

TEAM double team_least(double value) { return -team_most(-value); }

// Of equal values, the first place wins.
template <class Best> TEAM Best team_best(Best best) {
    for (int apart = WARP / 2; apart; apart /= 2) {
        double value = __shfl_xor_sync(ALL_LANES, best.value, apart);
        size place = __shfl_xor_sync(ALL_LANES, best.place, apart);
        if (value > best.value || (value == best.value && place < best.place)) {
            best.value = value;
            best.place = place;
        }
    }
    return best;
}

// An array goes to shared memory while there is room, and else to global memory.
struct Arena {
    double *shared, *global;
    offset shared_left, global_left;
};

TEAM void *reserve(Arena *arena, offset doubles) {
    if (doubles <= arena->shared_left) return arena->shared + (arena->shared_left -= doubles);
    return arena->global + (arena->global_left -= doubles);
}

TEAM double dot(const double *left, const double *right, size length) {
    double sum = 0;
    EACH(t, length) sum += left[t] * right[t];
    return team_sum(sum);
}

TEAM double lone_dot(const double *left, const double *right, size length) {
    double sum = 0;
    FOR(t, length) sum += left[t] * right[t];
    return sum;
}

// out[i] = rows[i] · vector
TEAM void products(const double *rows, size count, size stride, size length, const double *vector,
                   double *out) {
    if (length < WARP) {
        EACH(i, count) out[i] = lone_dot(rows + i * stride, vector, length);
        return;
    }
    FOR(i, count) {
        double product = dot(rows + i * stride, vector, length);
        EACH(only, 1) out[i] = product;
    }
}

// out −= Σ factors[i · step] rows[i]
TEAM void subtract_rows(const double *rows, size count, size stride, size length,
                        const double *factors, size step, double *out) {
    EACH(t, length) {
        double rest = out[t];
        FOR(i, count) rest -= factors[i * step] * rows[i * stride + t];
        out[t] = rest;
    }
}

// out[i][j] = left[i] · right[j], for rows of length m
TEAM void cross_products(const double *left, size count, const double *right, size others, size m,
                         double *out, size stride) {
    EACH(pair, count * others) {
        size i = pair / others, j = pair % others;
        out[i * stride + j] = lone_dot(left + i * m, right + j * m, m);
    }
}

// A Givens rotation of two rows, into `out` and `carry`.
TEAM void rotate(double cosine, double sine, double *carry, const double *row, double *out,
                 size length) {
    EACH(j, length) {
        out[j] = cosine * carry[j] + sine * row[j];
        carry[j] = cosine * row[j] - sine * carry[j];
    }
}

// The first double of a workspace is a zero, from which the warps count the problems they take.
TEAM size next_problem(double *workspace) {
    int problem = 0;
    EACH(only, 1) problem = atomicAdd((int *)workspace, 1);
    return team_sum(problem);
}
