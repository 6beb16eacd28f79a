#include "table.h"

#ifdef HAS_WIDE_VECTORS
#define TABLE avx512_kernels
#define NAME "AVX-512"
#define FEATURES "avx2,fma,avx512f,avx512bw,avx512dq,avx512vl"
#define VECTOR_BYTES 64
#include "instruction_set.h"
#endif
