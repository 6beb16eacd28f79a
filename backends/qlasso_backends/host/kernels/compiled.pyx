"""The host's kernels. Their work is done without the GIL."""

from cython cimport final, floating
from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.stdint cimport int8_t, int16_t
from libc.string cimport memcpy, memmove, memset

import numpy as np

ctypedef Py_ssize_t size

cdef extern from "loops.h" nogil:
    enum: TILE
    void products32(const float*, size, size, size, const float*, float*)
    void products64(const double*, size, size, size, const double*, double*)
    void subtract_rows32(const float*, size, size, size, const float*, size, float*)
    void subtract_rows64(const double*, size, size, size, const double*, size, double*)
    void round_columns32(const float*, size, size, const float*, float*, float*, int8_t*, double*, float*)
    void round_columns64(const double*, size, size, const double*, double*, double*, int8_t*, double*, float*)
    void round_tile32(const float*, size, size, size, const float*, float*, float*, int8_t*, double*, float*)
    void round_tile64(const double*, size, size, size, const double*, double*, double*, int8_t*, double*, float*)
    void cross_products(const double*, size, const double*, size, size, double*, size)
    size first_above(const double*, size, size, double)
    void rotate(double, double, double*, const double*, double*, size)
    void code_products(const int8_t*, size, const size*, size, const int16_t*, size, double*)

include "coarse_copy.pxi"
include "factor.pxi"
include "active_set.pxi"
include "pivoting.pxi"
include "projections.pxi"
