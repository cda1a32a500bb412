"""The principal axes of a covariance, found from its root in the space of the smaller side."""

import numpy as np

from skdid._limits import MAX_JOINT_ENTRIES, MAX_JOINT_RANK
from skdid._linear.columns import triangle
from skdid._types import Floats, Ints
from skdid.exceptions import TooLargeError


def root_of(root: Floats, positions: Ints, purpose: str) -> Floats:
    """A root of the covariance of the terms at ``positions``, small enough to copy and to factorise."""
    n_rows, n_terms = len(root), len(positions)
    if min(n_rows, n_terms) > MAX_JOINT_RANK or min(n_rows, n_terms) * n_terms > MAX_JOINT_ENTRIES:
        raise TooLargeError(
            f"{purpose} on {n_terms:,} terms with {n_rows:,} clusters or draws is past the limit: the smaller of the "
            f"two may be {MAX_JOINT_RANK:,}, and its product with the terms {MAX_JOINT_ENTRIES:,}. Ask for fewer terms."
        )
    if n_rows * n_terms <= MAX_JOINT_ENTRIES:
        return root[:, positions]
    small, step = np.empty((0, n_terms)), MAX_JOINT_ENTRIES // n_terms
    for start in range(0, n_rows, step):
        small = triangle(small, np.nan_to_num(root[start : start + step, positions]))
    return np.where(np.isnan(root[0, positions]), np.nan, small)


def principal_axes(root: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of ``root.T @ root``; with more terms than rows, only those that may not be zero."""
    n_rows, n_terms = root.shape
    if n_terms <= n_rows:
        values, vectors = np.linalg.eigh(root.T @ root)
        return np.asarray(values, dtype=float).clip(min=0), np.asarray(vectors, dtype=float)
    vectors, singular_values, _ = np.linalg.svd(root.T, full_matrices=False)
    return np.square(singular_values, dtype=float), np.asarray(vectors, dtype=float)
