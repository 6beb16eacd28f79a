/* One thread's matrix product, in tiles that stay in the registers. */

#ifdef __GNUC__
#define LANES (VECTOR_BYTES / 8)
#define INLINED static inline __attribute__((always_inline))
typedef double Vector __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));
#else
#define LANES 1
#define INLINED static inline
typedef double Vector;
#endif

/* The vectors in a row of a tile. AVX-512 has twice the registers. */
#define TILE_VECTORS (LANES == 8 ? 4 : 3)

INLINED void multiply_tile(Factors left, int count, size depth, const double *right, size stride,
                           int vectors, int mode, double *out, size out_stride) {
    Vector sums[4][4];
    FOR(i, count) FOR(v, vectors) sums[i][v] = (Vector){0};
    FOR(t, depth) FOR(i, count) FOR(v, vectors)
        sums[i][v] += left.entries[i * left.row_step + t * left.step]
                      * ((const Vector *)(right + t * stride))[v];
    FOR(i, count) FOR(v, vectors) {
        Vector *entry = (Vector *)(out + i * out_stride) + v;
        if (mode == SET) *entry = sums[i][v];
        else if (mode == ADD) *entry += sums[i][v];
        else *entry -= sums[i][v];
    }
}

INLINED void multiply_rows(Factors left, int count, size depth, const double *right, size stride,
                           size length, int mode, double *out, size out_stride) {
#define TILE_OF(vectors) \
    multiply_tile(left, count, depth, right + j, stride, vectors, mode, out + j, out_stride)
    size j = 0;
    for (; j + TILE_VECTORS * LANES <= length; j += TILE_VECTORS * LANES) TILE_OF(TILE_VECTORS);
    if (length - j == 3 * LANES) TILE_OF(3);
    else if (length - j == 2 * LANES) TILE_OF(2);
    else if (length > j) TILE_OF(1);
#undef TILE_OF
}

/* Set, add or subtract left (count, depth) · right (depth, length). The length is a multiple of 8. */
static void multiply(Factors left, size count, size depth, const double *right, size stride,
                     size length, int mode, double *out, size out_stride) {
    for (; count >= 4; count -= 4, left.entries += 4 * left.row_step, out += 4 * out_stride)
        multiply_rows(left, 4, depth, right, stride, length, mode, out, out_stride);
    for (; count; count--, left.entries += left.row_step, out += out_stride)
        multiply_rows(left, 1, depth, right, stride, length, mode, out, out_stride);
}
