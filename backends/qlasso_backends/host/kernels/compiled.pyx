"""The host's kernels. Their work is done without the GIL."""

from cpython.buffer cimport (PyBUF_C_CONTIGUOUS, PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release,
                             PyObject_GetBuffer)
from cython cimport final, floating
from libc.math cimport NAN, fabs, sqrt
from libc.stdint cimport int8_t, int16_t, uintptr_t

import numpy as np

cdef extern from "dispatch.h" nogil:
    ctypedef Py_ssize_t size
    enum: TILE, RUN, SHORT_ROW
    const double ALLOWANCE

    ctypedef struct Codes:
        size padded
        int8_t* codes
        double* steps
        float* losses

    ctypedef struct Rounded:
        double step

    ctypedef struct Batch:
        int is_single, is_gathered
        size count, m, p, n, start_width, width, problem_stride, row_stride, column_stride
        double tol
        const void *A
        const void *targets
        const void *lams
        const void *start_coef
        const size *pools
        const size *start_index
        const int *allowed
        size *index
        void *coef
        void *duals
        int *rounds
        int *outcomes

    ctypedef struct Given:
        const void *floats
        size step

    ctypedef struct Designs:
        int is_single
        size count, n, q, m, r
        double settings[6]
        Given rows, targets, known, lower, upper, start
        void *weights
        int *rounds
        int *outcomes

    ctypedef struct Shortlists:
        int is_single, steps, seed
        size count, n, r, runs, filled, additions, fixed
        const void *gram
        const void *correlations
        const void *room
        const long long *labels
        const int *starts
        const void *moments
        int *slots

    ctypedef struct ShortRows:
        const char *rows
        int is_single
        size count, m, r, row_bytes, column_bytes
        const double *matrix
        const double *weights
        double *squares
        double *sums
        double *peaks
        double longest

    ctypedef struct Solver

    ctypedef struct Kernels:
        const char* name
        void code_products(const int8_t*, size, const size*, size, const int16_t*, size,
                           double*) nogil
        void code_cross_products(const int8_t*, size, size, const int16_t*, size, double*) nogil
        void measure_rows(ShortRows*) nogil
        Solver* new_solver(size, size, size, const Codes*, int)
        size solve_from(Solver*, const Batch*, size, size) nogil
        void free_solver(Solver*)
        int solve_designs(const Designs*, size, size) nogil
        int search_shortlists(const Shortlists*, size, size) nogil

    const Kernels* kernels
    void choose_kernels()
    Rounded round_vector(const double*, size, int16_t*)
    double radius_of(const Codes*, size, const Rounded*)
    # These take float32 or float64 where they say void.
    void products(const void*, size, size, size, const void*, void*)
    void subtract_rows(const void*, size, size, size, const void*, size, void*)
    void round_columns(const void*, size, size, const void*, void*, void*, int8_t*, double*, float*)
    void round_tile(const void*, size, size, size, const void*, void*, void*, int8_t*, double*,
                    float*)

choose_kernels()
instructions = kernels.name.decode()

include "coarse_copy.pxi"
include "pivoting.pxi"
include "exchange.pxi"
include "newton.pxi"
include "projections.pxi"
include "short_rows.pxi"
include "triangles.pxi"
include "xla.pxi"
