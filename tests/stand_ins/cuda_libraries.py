"""cuBLAS, cuSOLVER and Thrust's sort for CuPy's stand-in, by NumPy and SciPy."""

import sys
from collections import Counter
from functools import partial, wraps
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import linalg

from . import traffic

DTYPES = {0: np.float32, 1: np.float64, 2: np.float16}
TF32 = 77
CUBLAS_CONSTANTS = {
    "OP_N": 0,
    "OP_T": 1,
    "OP_C": 2,
    "FILL_MODE_LOWER": 0,
    "FILL_MODE_UPPER": 1,
    "DIAG_NON_UNIT": 0,
    "DIAG_UNIT": 1,
    "SIDE_LEFT": 0,
    "GEMM_DEFAULT": -1,
    "GEMM_DEFAULT_TENSOR_OP": 99,
    "COMPUTE_32F": 68,
    "COMPUTE_32F_PEDANTIC": 69,
    "COMPUTE_64F": 70,
    "COMPUTE_64F_PEDANTIC": 71,
    "COMPUTE_32F_FAST_TF32": TF32,
}
# How many products were asked for at each of cuBLAS's precisions.
precisions = Counter()


def _launch(function):
    @wraps(function)
    def counted(*arguments):
        traffic["launch"] += 1
        return function(*arguments)

    return counted


def _view(address, dtype, shape, strides=None):
    dtype = np.dtype(dtype)
    interface = {
        "data": (address, False),
        "shape": tuple(shape),
        "strides": strides and tuple(x * dtype.itemsize for x in strides),
        "typestr": dtype.str,
        "version": 3,
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def _matrix(address, dtype, rows, columns, lead, transposed=False):
    return _view(address, dtype, (rows, columns), (lead, 1) if transposed else (1, lead))


def _addresses(address, count):
    return _view(address, np.uintp, (count,)).tolist()


# The parameters below are named as in the libraries' manuals.


def _gemm(dtype, ta, tb, m, n, k, a, lda, b, ldb, c, ldc):
    product = _matrix(a, dtype, m, k, lda, ta) @ _matrix(b, dtype, k, n, ldb, tb)
    _matrix(c, dtype, m, n, ldc)[...] = product


@_launch
def _gemm_ex(_, ta, tb, m, n, k, alpha, a, at, lda, b, bt, ldb, beta, c, ct, ldc, compute, algo):
    precisions[compute] += 1
    _gemm(DTYPES[ct], ta, tb, m, n, k, a, lda, b, ldb, c, ldc)


@_launch
def _gemm_strided(_, ta, tb, m, n, k, alpha, a, at, lda, sa, b, bt, ldb, sb, beta, c, ct, *rest):
    ldc, sc, count, compute = rest[:4]
    precisions[compute] += 1
    left = _view(a, DTYPES[at], (count, m, k), (sa, lda, 1) if ta else (sa, 1, lda))
    right = _view(b, DTYPES[bt], (count, k, n), (sb, ldb, 1) if tb else (sb, 1, ldb))
    _view(c, DTYPES[ct], (count, m, n), (sc, 1, ldc))[...] = left @ right


def _gemm_batched(dtype, _, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
    for left, right, out in zip(*(_addresses(x, count) for x in (a, b, c)), strict=True):
        _gemm(dtype, ta, tb, m, n, k, left, lda, right, ldb, out, ldc)


def _trsm(dtype, _, side, uplo, trans, diag, m, n, alpha, a, lda, b, ldb):
    solve, rhs = linalg.get_blas_funcs("trsm", dtype=dtype), _matrix(b, dtype, m, n, ldb)
    rhs[...] = solve(1, _matrix(a, dtype, m, m, lda), rhs, lower=not uplo, trans_a=trans)


def _trsm_batched(dtype, *arguments):
    *first, a, lda, b, ldb, count = arguments
    for triangle, rhs in zip(_addresses(a, count), _addresses(b, count), strict=True):
        _trsm(dtype, *first, triangle, lda, rhs, ldb)


def _potrf(dtype, _, uplo, n, a, lda, *__):
    """Like cuSOLVER's, it raises nothing when it fails."""
    factorise, matrix = linalg.get_lapack_funcs("potrf", dtype=dtype), _matrix(a, dtype, n, n, lda)
    matrix[...] = factorise(matrix, lower=not uplo, clean=False)[0]


def _potrf_batched(dtype, handle, uplo, n, a, lda, info, count):
    for matrix in _addresses(a, count):
        _potrf(dtype, handle, uplo, n, matrix, lda)


def _getrf_batched(dtype, _, n, a, lda, pivots, info, count):
    _view(info, np.int32, (count,))[...] = 0
    for address, swaps in zip(
        _addresses(a, count), _view(pivots, np.int32, (count, n)), strict=True
    ):
        matrix = _matrix(address, dtype, n, n, lda)
        matrix[...], rows, _ = linalg.get_lapack_funcs("getrf", dtype=dtype)(matrix)
        swaps[...] = rows + 1


def _getrs_batched(dtype, _, trans, n, width, a, lda, pivots, b, ldb, info, count):
    _view(info, np.int32, (1,))[...] = 0
    every = _addresses(a, count), _view(pivots, np.int32, (count, n)), _addresses(b, count)
    for factors, swaps, address in zip(*every, strict=True):
        lu, rhs = _matrix(factors, dtype, n, n, lda), _matrix(address, dtype, n, width, ldb)
        rhs[...] = linalg.lu_solve((lu, swaps - 1), rhs, trans, check_finite=False)


def _getri_batched(dtype, handle, n, a, lda, pivots, c, ldc, info, count):
    for address in _addresses(c, count):
        _matrix(address, dtype, n, n, ldc)[...] = np.eye(n)
    _getrs_batched(dtype, handle, 0, n, n, a, lda, pivots, c, ldc, info, count)


def _geqrf(dtype, _, m, n, a, lda, tau, *__):
    matrix, factors = _matrix(a, dtype, m, n, lda), _view(tau, dtype, (min(m, n),))
    matrix[...], factors[...] = linalg.get_lapack_funcs("geqrf", dtype=dtype)(matrix)[:2]


def _orgqr(dtype, _, m, n, k, a, lda, tau, *__):
    matrix = _matrix(a, dtype, m, n, lda)
    matrix[...] = linalg.get_lapack_funcs("orgqr", dtype=dtype)(matrix, _view(tau, dtype, (k,)))[0]


@_launch
def _syevd(_, params, jobz, uplo, n, at, a, lda, wt, w, *__):
    matrix = _matrix(a, DTYPES[at], n, n, lda)
    _view(w, DTYPES[wt], (n,))[...], matrix[...] = np.linalg.eigh(matrix, "LU"[uplo])


def _in_place(array):
    strides = [x // array.itemsize for x in array.strides]
    return _view(array.data.ptr, array.dtype, array.shape, strides)


def _as_cupy(values):
    array = sys.modules["cupy"].empty(values.shape, values.dtype)
    _in_place(array)[...] = values
    return array


@_launch
def _qr_batched(matrices, mode):
    found = np.linalg.qr(_in_place(matrices), mode)
    return _as_cupy(found) if mode == "r" else tuple(map(_as_cupy, found))


@_launch
def _svd_batched(matrices, full, *_):
    left, values, right = np.linalg.svd(_in_place(matrices), full)
    return _as_cupy(left), _as_cupy(values), _as_cupy(right.mT)


@_launch
def _eigh_batched(matrices, uplo, with_vectors):
    return tuple(map(_as_cupy, np.linalg.eigh(_in_place(matrices), uplo)))


@_launch
def _sort(dtype, data, keys, shape, descending=False):
    assert not descending
    _view(data, dtype, shape).sort(kind="stable")


@_launch
def _argsort(dtype, index, data, keys, shape, descending=False):
    assert not descending
    _view(index, np.intp, shape)[...] = _view(data, dtype, shape).argsort(kind="stable")


def _module(name, **members):
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(members)
    return module


def _for_each_dtype(**functions):
    return {
        letter + name: _launch(partial(function, dtype))
        for letter, dtype in (("s", np.float32), ("d", np.float64))
        for name, function in functions.items()
    }


def install():
    """This follows the runtime's, and imports CuPy."""
    import cupy_backends.cuda.libs as libraries

    handles = {"create": lambda: 1, "destroy": lambda _: None}
    libraries.cublas = _module(
        "cupy_backends.cuda.libs.cublas",
        getVersion=lambda *_: 120901,
        gemmEx=_gemm_ex,
        gemmStridedBatchedEx=_gemm_strided,
        **handles,
        **_for_each_dtype(trsm=_trsm, trsmBatched=_trsm_batched, gemmBatched=_gemm_batched),
        **_for_each_dtype(
            getrfBatched=_getrf_batched, getrsBatched=_getrs_batched, getriBatched=_getri_batched
        ),
        **{f"CUBLAS_{name}": value for name, value in CUBLAS_CONSTANTS.items()},
    )
    factorisations = _for_each_dtype(potrf=_potrf, geqrf=_geqrf, orgqr=_orgqr)
    libraries.cusolver = _module(
        "cupy_backends.cuda.libs.cusolver",
        xsyevd=_syevd,
        xsyevd_bufferSize=lambda *_: (1, 1),
        createParams=lambda: 1,
        destroyParams=lambda _: None,
        CUSOLVER_EIG_MODE_VECTOR=1,
        CUSOLVER_EIG_MODE_NOVECTOR=0,
        **handles,
        **factorisations,
        **_for_each_dtype(potrfBatched=_potrf_batched),
        **{f"{name}_bufferSize": lambda *_: 1 for name in factorisations},
    )
    batched = _module(
        "cupyx.cusolver",
        check_availability=lambda _: True,
        _geqrf_orgqr_batched=_qr_batched,
        syevj=_eigh_batched,
        _gesvdj_batched=_svd_batched,
        _gesvd_batched=lambda matrices, _, *others: _svd_batched(matrices, *others),
    )
    import cupy
    import cupyx

    cupyx.cusolver = batched
    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = _sort, _argsort
