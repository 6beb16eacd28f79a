#include "table.h"

#ifdef HAS_WIDE_VECTORS
#define TABLE avx2_kernels
#define NAME "AVX2"
#define FEATURES "avx2,fma"
#define VECTOR_BYTES 32
#include "instruction_set.h"
#endif
