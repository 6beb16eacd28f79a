/* The innermost loops, written so that a compiler turns them into vector instructions.

   Where the toolchain allows, each is built for several instruction sets, and the loader picks the
   best that the CPU has. Sums may be taken in any order, which the certificate allows for. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if !defined(__x86_64__) || !defined(__GLIBC__) || defined(__clang__)
#define CLONED static
#elif __GNUC__ >= 12
#define CLONED static __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define CLONED static __attribute__((target_clones("avx2", "default")))
#endif

#define FOR(i, count) for (ptrdiff_t i = 0; i < (count); i++)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
/* So many candidates of a matrix in C order are rounded at a time. */
#define TILE 256

/* Ask for as many bytes a few pages ahead, so that memory is busy while the CPU computes. */
static inline void prefetch(const void *start, size_t bytes) {
#ifdef __GNUC__
    for (size_t offset = 16384; offset < 16384 + bytes; offset += 64)
        __builtin_prefetch((const void *)((uintptr_t)start + offset), 0, 2);
#endif
}

/* A word that holds a code at this place in memory, whatever the byte order. */
static inline uint32_t as_byte(ptrdiff_t place, int32_t code) {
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

#define BY_TYPE(name, A, ...) _Generic(*(A), float: name##32, double: name##64)(A, __VA_ARGS__)
#define products(...) BY_TYPE(products, __VA_ARGS__)
#define subtract_rows(...) BY_TYPE(subtract_rows, __VA_ARGS__)
#define round_columns(...) BY_TYPE(round_columns, __VA_ARGS__)
#define round_tile(...) BY_TYPE(round_tile, __VA_ARGS__)

/* out[i][j] = left[i] · right[j], for rows of length m. Blocks of 4 × 4 stay in registers. */
CLONED void cross_products(const double *left, ptrdiff_t count, const double *right,
                           ptrdiff_t others, ptrdiff_t m, double *out, ptrdiff_t stride) {
    for (ptrdiff_t i = 0; i < count; i += 4)
        for (ptrdiff_t j = 0; j < others; j += 4) {
            const double *a[4], *b[4];
            double sums[4][4] = {{0}};
            FOR(k, 4) a[k] = left + m * LEAST(i + k, count - 1);
            FOR(k, 4) b[k] = right + m * LEAST(j + k, others - 1);
            FOR(t, m) FOR(k, 4) FOR(l, 4) sums[k][l] += a[k][t] * b[l][t];
            FOR(k, 4) FOR(l, 4)
                out[stride * LEAST(i + k, count - 1) + LEAST(j + l, others - 1)] = sums[k][l];
        }
}

/* The first place from `start` on whose value is above a level, or else `stop`. */
CLONED ptrdiff_t first_above(const double *values, ptrdiff_t start, ptrdiff_t stop, double level) {
    for (; start + 16 <= stop; start += 16) {
        int64_t found = 0;
#pragma GCC unroll 1
        FOR(k, 16) found |= values[start + k] > level;
        if (found) break;
    }
    while (start < stop && !(values[start] > level)) start++;
    return start;
}

/* A Givens rotation of two rows, into `out` and `carry`. */
CLONED void rotate(double cosine, double sine, double *restrict carry, const double *restrict row,
                   double *restrict out, ptrdiff_t length) {
    FOR(j, length) {
        out[j] = cosine * carry[j] + sine * row[j];
        carry[j] = cosine * row[j] - sine * carry[j];
    }
}

/* The exact products of some 8-bit rows with a 16-bit vector; without an index, of the first rows.
   The vector ends in zeros up to `padded`, so that whole vector registers can be read. */
CLONED void code_products(const int8_t *codes, ptrdiff_t m, const ptrdiff_t *index, ptrdiff_t count,
                          const int16_t *vector, ptrdiff_t padded, double *out) {
    for (ptrdiff_t i = 0; i < count; i += 4) {
        const int8_t *rows[4];
        int32_t sums[4] = {0};
        FOR(k, 4) {
            ptrdiff_t place = LEAST(i + k, count - 1);
            rows[k] = codes + m * (index ? index[place] : place);
        }
        FOR(t, padded & ~63) FOR(k, 4) sums[k] += (int16_t)rows[k][t] * vector[t];
        FOR(k, 4) out[LEAST(i + k, count - 1)] = sums[k];
    }
}

/* Likewise for four vectors in a row, which share each read of the codes. Each has a TILE of out. */
CLONED void code_cross_products(const int8_t *codes, ptrdiff_t m, ptrdiff_t count,
                                const int16_t *vectors, ptrdiff_t padded, double *out) {
    for (ptrdiff_t i = 0; i < count; i += 4) {
        const int8_t *rows[4];
        int32_t sums[4][4] = {{0}};
        FOR(k, 4) rows[k] = codes + m * LEAST(i + k, count - 1);
        FOR(t, padded & ~63) FOR(k, 4) FOR(l, 4)
            sums[k][l] += (int16_t)rows[k][t] * vectors[l * padded + t];
        FOR(k, 4) FOR(l, 4) out[l * TILE + LEAST(i + k, count - 1)] = sums[k][l];
    }
}
