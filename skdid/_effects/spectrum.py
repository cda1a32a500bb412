"""The principal axes of a covariance, found from its root in the space of the smaller side."""

import numpy as np

from skdid._types import Floats
from skdid.exceptions import TooLargeError

MAX_RANK = 4_000
MAX_ENTRIES = 20_000_000


def principal_axes(root: Floats, purpose: str) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of ``root.T @ root``; with more terms than rows, only those that may not be zero."""
    n_rows, n_terms = root.shape
    if min(root.shape) > MAX_RANK or min(root.shape) * n_terms > MAX_ENTRIES:
        raise TooLargeError(
            f"{purpose} on {n_terms:,} terms with {n_rows:,} clusters or draws is past the limit: the smaller of the "
            f"two may be {MAX_RANK:,}, and its product with the terms {MAX_ENTRIES:,}. Ask for fewer terms."
        )
    if n_terms <= n_rows:
        values, vectors = np.linalg.eigh(root.T @ root)
        return np.asarray(values, dtype=float).clip(min=0), np.asarray(vectors, dtype=float)
    vectors, singular_values, _ = np.linalg.svd(root.T, full_matrices=False)
    return np.square(singular_values, dtype=float), np.asarray(vectors, dtype=float)
