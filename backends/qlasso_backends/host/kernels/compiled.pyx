"""The host's kernels. Their work is done without the GIL."""

from cython cimport final, floating
from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.stdint cimport int8_t, int16_t
from libc.string cimport memcpy, memmove, memset

import numpy as np

ctypedef Py_ssize_t size

cdef extern from "loops.h" nogil:
    enum: TILE
    # These take float32 or float64 where they say void.
    void products(const void*, size, size, size, const void*, void*)
    void subtract_rows(const void*, size, size, size, const void*, size, void*)
    void round_columns(const void*, size, size, const void*, void*, void*, int8_t*, double*, float*)
    void round_tile(const void*, size, size, size, const void*, void*, void*, int8_t*, double*,
                    float*)
    void cross_products(const double*, size, const double*, size, size, double*, size)
    size first_above(const double*, size, size, double)
    void rotate(double, double, double*, const double*, double*, size)
    void code_products(const int8_t*, size, const size*, size, const int16_t*, size, double*)
    void code_cross_products(const int8_t*, size, size, const int16_t*, size, double*)

include "coarse_copy.pxi"
include "factor.pxi"
include "active_set.pxi"
include "pivoting.pxi"
include "projections.pxi"
