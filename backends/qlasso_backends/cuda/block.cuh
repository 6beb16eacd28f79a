// The team of one block, which has a power of two of warps; `team/team.h` says what a team defines.

typedef int size;
typedef long long offset;

#define WARP 32
#define ALL_LANES 0xffffffffu
#define TEAM __device__ __forceinline__
// Copies of such a function would only make the compilation long.
#define ROUTINE __device__ __attribute__((noinline))
#define FOR(i, count) for (size i = 0, i##_end = (count); i < i##_end; i++)
// The outer loop runs once, between two meetings.
#define TOGETHER(i) for (bool i##_is_due = meet(); i##_is_due; i##_is_due = !meet())
#define EACH(i, count) \
    TOGETHER(i) for (size i = threadIdx.x, i##_end = (count); i < i##_end; i += blockDim.x)
#define EACH_COLUMN(i, rows, j, columns) EACH(j, columns) FOR(i, rows)
// A whole warp takes each step of this, and its lanes share the loops within.
#define EACH_WARP(i, count, step) \
    TOGETHER(i) for (size i = threadIdx.x / WARP * (step), i##_end = (count); i < i##_end; \
                     i += blockDim.x / WARP * (step))
#define EACH_LANE(t, count) for (size t = LANE; t < (count); t += WARP)
#define LANE ((size)threadIdx.x % WARP)
// So many rows are read at once, which keeps more loads in flight.
#define ABREAST 4

TEAM bool meet() {
    __syncthreads();
    return true;
}

// Both lanes of a pair do the same arithmetic, so that all end with the same bits.
template <class Real> TEAM Real warp_sum(Real value) {
    for (int apart = WARP / 2; apart; apart /= 2) value += __shfl_xor_sync(ALL_LANES, value, apart);
    return value;
}

// Join the values of the warps, each of whose lanes holds the same.
template <class Value, class Join> TEAM Value across_warps(Value value, Join join) {
    __shared__ Value by_warp[WARP];
    if (blockDim.x == WARP) return value;
    if (LANE == 0) by_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    value = by_warp[0];
    for (int warp = 1; warp < blockDim.x / WARP; warp++) value = join(value, by_warp[warp]);
    __syncthreads();
    return value;
}

template <class Real> TEAM Real team_sum(Real value) {
    return across_warps(warp_sum(value), [](Real x, Real y) { return x + y; });
}

TEAM double team_most(double value) {
    for (int apart = WARP / 2; apart; apart /= 2)
        value = fmax(value, __shfl_xor_sync(ALL_LANES, value, apart));
    return across_warps(value, [](double x, double y) { return fmax(x, y); });
}

TEAM double team_least(double value) { return -team_most(-value); }

// Of equal values, the first place wins.
template <class Best> TEAM Best team_best(Best best) {
    auto better = [](Best x, Best y) {
        return y.value > x.value || (y.value == x.value && y.place < x.place) ? y : x;
    };
    for (int apart = WARP / 2; apart; apart /= 2) {
        double value = __shfl_xor_sync(ALL_LANES, best.value, apart);
        best = better(best, {value, __shfl_xor_sync(ALL_LANES, best.place, apart)});
    }
    return across_warps(best, better);
}

// A team's part of the workspace. Shared memory gains nothing on the cache that it would take away.
struct Arena {
    double *doubles;
    offset left;
};

TEAM Arena arena_of(double *workspace, offset room) {
    return {workspace + 1 + blockIdx.x * room, room};
}

TEAM void *reserve(Arena *arena, offset doubles) { return arena->doubles + (arena->left -= doubles); }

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

// out[i] = rows[i] · vector for a few rows from the first, by one warp.
TEAM void products_abreast(const double *rows, size first, size count, size stride, size length,
                           const double *vector, double *out) {
    double sums[ABREAST] = {0};
    EACH_LANE(t, length) FOR(k, ABREAST)
        sums[k] += rows[min(first + k, count - 1) * stride + t] * vector[t];
    FOR(k, ABREAST) {
        double sum = warp_sum(sums[k]);
        if (LANE == 0 && first + k < count) out[first + k] = sum;
    }
}

// out[i] = rows[i] · vector
TEAM void products(const double *rows, size count, size stride, size length, const double *vector,
                   double *out) {
    if (length < WARP) EACH(i, count) out[i] = lone_dot(rows + i * stride, vector, length);
    else EACH_WARP(i, count, ABREAST) products_abreast(rows, i, count, stride, length, vector, out);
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
    if (m >= 2 * WARP) {
        EACH_WARP(i, count, 1) for (size j = 0; j < others; j += ABREAST)
            products_abreast(right, j, others, m, m, left + i * m, out + i * stride);
        return;
    }
    EACH(pair, count * others) {
        size i = pair / others, j = pair % others;
        out[i * stride + j] = lone_dot(left + i * m, right + j * m, m);
    }
}

// Solve with an upper triangle, whose columns are at some places or else in order. A warp takes a
// run of rows, with a lane for each, and then the rows above lose what that run gives them.
ROUTINE void solve_upper(const double *upper, size stride, const size *places, size order,
                         const double *right, double *solution) {
    auto entry = [=](size i, size k) { return upper[i * stride + (places ? places[k] : k)]; };
    EACH(i, order) solution[i] = right[i];
    for (size stop = order; stop > 0; stop -= WARP) {
        size first = max(stop - WARP, 0);
        EACH_WARP(only, 1, 1) {
            size i = min(first + LANE, stop - 1);
            double rest = solution[i], inverse = 1 / entry(i, i);
#pragma unroll 4
            for (size k = stop - 1; k > first; k--) {
                double factor = entry(i, k), known = __shfl_sync(ALL_LANES, rest * inverse, k - first);
                if (i < k) rest -= factor * known;
            }
            if (first + LANE < stop) solution[i] = rest * inverse;
        }
        EACH(i, first) {
            double rest = solution[i];
#pragma unroll 8
            FOR(k, WARP) rest -= entry(i, first + k) * solution[first + k];
            solution[i] = rest;
        }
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

// The first double of a workspace is a zero, from which the teams count the problems they take.
TEAM size next_problem(double *workspace) {
    int problem = 0;
    EACH(only, 1) problem = atomicAdd((int *)workspace, 1);
    return team_sum(problem);
}
