/* The innermost loops, written so that a compiler turns them into vector instructions.

   Sums may be taken in any order, which the certificate allows for. */

#define LEAST(a, b) ((a) < (b) ? (a) : (b))

/* Ask for as many bytes a few pages ahead, so that memory is busy while the CPU computes. */
static inline void prefetch(const void *start, size_t bytes) {
#ifdef __GNUC__
    for (size_t ahead = 16384; ahead < 16384 + bytes; ahead += 64)
        __builtin_prefetch((const void *)((uintptr_t)start + ahead), 0, 2);
#endif
}

/* A word that holds a code at this place in memory, whatever the byte order. */
static inline uint32_t as_byte(size place, int32_t code) {
    const uint32_t shifts = 0x18100800;
    return (uint32_t)(uint8_t)code << ((const uint8_t *)&shifts)[place];
}

#define real float
#define real_bits int32_t
#define MAGNITUDE INT32_MAX
#define TYPED(name) name##32
#include "typed_loops.h"

#define real double
#define real_bits int64_t
#define MAGNITUDE INT64_MAX
#define TYPED(name) name##64
#include "typed_loops.h"

#define products products64
#define subtract_rows subtract_rows64

static inline double dot(const double *left, const double *right, size length) {
    double sum = 0;
    FOR(t, length) sum += left[t] * right[t];
    return sum;
}

/* out[i][j] = left[i] · right[j], for rows of length m. Blocks of 4 × 4 stay in registers. */
static void cross_products(const double *left, size count, const double *right,
                           size others, size m, double *out, size stride) {
    for (size i = 0; i < count; i += 4)
        for (size j = 0; j < others; j += 4) {
            const double *a[4], *b[4];
            double sums[4][4] = {{0}};
            FOR(k, 4) a[k] = left + m * LEAST(i + k, count - 1);
            FOR(k, 4) b[k] = right + m * LEAST(j + k, others - 1);
            FOR(t, m) FOR(k, 4) FOR(l, 4) sums[k][l] += a[k][t] * b[l][t];
            FOR(k, 4) FOR(l, 4)
                out[stride * LEAST(i + k, count - 1) + LEAST(j + l, others - 1)] = sums[k][l];
        }
}

/* A Givens rotation of two rows, into `out` and `carry`. */
static void rotate(double cosine, double sine, double *restrict carry, const double *restrict row,
                   double *restrict out, size length) {
    FOR(j, length) {
        out[j] = cosine * carry[j] + sine * row[j];
        carry[j] = cosine * row[j] - sine * carry[j];
    }
}

/* The exact products of some 8-bit rows with a 16-bit vector; without an index, of the first rows.
   The vector ends in zeros up to `padded`, so that whole vector registers can be read. */
static void code_products(const int8_t *codes, size m, const size *index, size count,
                          const int16_t *vector, size padded, double *out) {
    for (size i = 0; i < count; i += 4) {
        const int8_t *rows[4];
        int32_t sums[4] = {0};
        FOR(k, 4) {
            size place = LEAST(i + k, count - 1);
            rows[k] = codes + m * (index ? index[place] : place);
        }
        FOR(t, padded & ~63) FOR(k, 4) sums[k] += (int16_t)rows[k][t] * vector[t];
        FOR(k, 4) out[LEAST(i + k, count - 1)] = sums[k];
    }
}

/* Likewise for four vectors in a row, which share each read of the codes. Each has a TILE of out. */
static void code_cross_products(const int8_t *codes, size m, size count,
                                const int16_t *vectors, size padded, double *out) {
    for (size i = 0; i < count; i += 4) {
        const int8_t *rows[4];
        int32_t sums[4][4] = {{0}};
        FOR(k, 4) rows[k] = codes + m * LEAST(i + k, count - 1);
        FOR(t, padded & ~63) FOR(k, 4) FOR(l, 4)
            sums[k][l] += (int16_t)rows[k][t] * vectors[l * padded + t];
        FOR(k, 4) FOR(l, 4) out[l * TILE + LEAST(i + k, count - 1)] = sums[k][l];
    }
}

/* Solve with an upper triangle, whose columns are at some places or else in order. */
TEAM void solve_upper(const double *upper, size stride, const size *places, size order,
                      const double *right, double *solution) {
    for (size i = order - 1; i >= 0; i--) {
        const double *row = upper + i * stride, *later = solution + i + 1;
        double known = 0, inverse = 1 / row[places ? places[i] : i];
        if (places) FOR(k, order - i - 1) known += row[places[i + 1 + k]] * later[k];
        else known = dot(row + i + 1, later, order - i - 1);
        solution[i] = (right[i] - known) * inverse;
    }
}
