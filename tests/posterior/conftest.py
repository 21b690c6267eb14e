from tests.oracle import one_blas_thread  # noqa: F401
