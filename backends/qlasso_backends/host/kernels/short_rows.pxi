# The pass of `short_rows.h`.

short_row = SHORT_ROW


def measure_rows(const floating[:, :] rows, const double[:, :] matrix, const double[::1] weights,
                 double[::1] squares, double[::1] sums, double[::1] peaks):
    """Fill the arrays of a `RowFigures`, and return its last field. `peaks` may be None."""
    cdef size count = rows.shape[0], m = rows.shape[1], r = (matrix.shape[1] + 15) // 16 * 16
    if not (r and 0 < count == len(weights) == len(squares) and 0 < m <= SHORT_ROW
            and m == matrix.shape[0] == len(sums) and (peaks is None or len(peaks) == m)):
        raise ValueError("the arrays do not fit the rows")
    cdef double[:, ::1] padded = np.zeros((m, r))
    padded[:, : matrix.shape[1]] = matrix
    cdef ShortRows job = ShortRows(
        <const char*>&rows[0, 0], floating is float, count, m, r, rows.strides[0], rows.strides[1],
        &padded[0, 0], &weights[0], &squares[0], &sums[0], NULL, 0.0,
    )
    if peaks is not None:
        job.peaks = &peaks[0]
    with nogil:
        kernels.measure_rows(&job)
    return job.longest
