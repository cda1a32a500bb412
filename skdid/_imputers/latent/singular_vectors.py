"""Singular vectors of a table, from the cross-product of its shorter side."""

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, dsyevx

from skdid._types import Floats


def orthonormal(columns: Floats) -> Floats:
    """The Q of their QR decomposition. On a few columns, NumPy's own spends most of its time outside LAPACK."""
    return dorgqr(*dgeqrf(columns)[:2])[0]


def leading_columns(table: Floats, count: int) -> Floats:
    """The first ``count`` right singular vectors as columns, the strongest last."""
    is_wide = table.shape[1] > table.shape[0]
    gram = table @ table.T if is_wide else table.T @ table
    vectors = dsyevx(gram, range="I", il=len(gram) - count + 1, iu=len(gram))[1]
    return orthonormal((table.T @ vectors)[:, ::-1])[:, ::-1] if is_wide else vectors


def largest_singular_value(table: Floats) -> float:
    return float(np.linalg.norm(table @ leading_columns(table, 1)))


def shrink(table: Floats, threshold: float) -> tuple[Floats, Floats]:
    """The table with ``threshold`` taken off each singular value, and the values that remain above zero."""
    if table.shape[1] > table.shape[0]:
        shrunk, values = shrink(table.T, threshold)
        return shrunk.T, values
    squares, vectors = np.linalg.eigh(table.T @ table)
    first = np.searchsorted(squares, threshold**2, "right")
    values, vectors = np.sqrt(squares[first:]), vectors[:, first:]
    scaled = vectors * (1 - threshold / values)
    is_low_rank = 2 * len(values) < len(squares)
    return (table @ scaled) @ vectors.T if is_low_rank else table @ (scaled @ vectors.T), values - threshold
