#include "table.h"

#define TABLE baseline_kernels
#define NAME "the baseline instructions"
#define VECTOR_BYTES 16
#include "instruction_set.h"
