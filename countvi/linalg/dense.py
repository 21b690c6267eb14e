"""Dense Cholesky factors, by LAPACK."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from countvi.arrays import Array
from countvi.numerics.threads import threaded_blas

WORTH_THREADS = 700  # columns


def inverse_roots(matrices: Array) -> Array:
    """Overwrite each of a batch with the inverse of its lower Cholesky factor, or with NaN."""
    if matrices.size:
        with threads_for(matrices.shape[-1]):
            for matrix in matrices:
                # The transpose is in LAPACK's order, so both calls work in place.
                root, failed = dpotrf(matrix.T, 0, 1, 1)
                if failed or dtrtri(root, 0, 0, 1)[1]:
                    matrix[...] = np.nan
    return matrices


def log_determinant(inverse_root: Array) -> Array:
    return -2 * np.log(inverse_root.diagonal(axis1=-2, axis2=-1)).sum(-1)


def threads_for(size: int) -> AbstractContextManager[None]:
    return threaded_blas() if size >= WORTH_THREADS else nullcontext()
