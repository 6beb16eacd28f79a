/* The kernels are built once for each instruction set, and reached through a table. */

#include "one_thread.h"

#include "../../team/team.h"

#include "../../team/batch.h"
#include "../../team/designs.h"
#include "../../team/shortlists.h"

/* So many candidates of a matrix in C order are rounded at a time. */
#define TILE 256

#include "coarse_copy.h"

/* Rows of up to so many numbers are measured by `short_rows.h`. */
#ifdef __GNUC__
#define SHORT_ROW 32
#else
#define SHORT_ROW 0
#endif

typedef struct {
    const char *rows;
    int is_single;
    size count, m, r, row_bytes, column_bytes;
    const double *matrix; /* (m, r), where r is a multiple of 16 */
    const double *weights;
    double *squares, *sums, *peaks, longest; /* without peaks, the last is left out too */
} ShortRows;

typedef struct Solver Solver; /* a thread's working memory for the pivoting */

#define TYPED_ENTRIES(real, bits) \
    void (*products##bits)(const real *, size, size, size, const real *, real *); \
    void (*subtract_rows##bits)(const real *, size, size, size, const real *, size, real *); \
    void (*round_columns##bits)(const real *, size, size, const real *, real *, real *, int8_t *, \
                                double *, float *); \
    void (*round_tile##bits)(const real *, size, size, size, const real *, real *, real *, \
                             int8_t *, double *, float *);

typedef struct {
    const char *name;
    TYPED_ENTRIES(float, 32)
    TYPED_ENTRIES(double, 64)
    void (*code_products)(const int8_t *, size, const size *, size, const int16_t *, size, double *);
    void (*code_cross_products)(const int8_t *, size, size, const int16_t *, size, double *);
    void (*measure_rows)(ShortRows *);
    Solver *(*new_solver)(size m, size capacity, size most_offered, const Codes *, int goes_on);
    size (*solve_from)(Solver *, const Batch *, size first, size stop);
    void (*free_solver)(Solver *);
    int (*solve_designs)(const Designs *, size first, size stop);
    int (*search_shortlists)(const Shortlists *, size first, size stop);
} Kernels;

/* On Windows, GCC does not align the stack for wide vectors. */
#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
#define HAS_WIDE_VECTORS
#endif

extern const Kernels baseline_kernels, avx2_kernels, avx512_kernels;
