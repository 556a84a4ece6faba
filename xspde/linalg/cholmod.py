"""The factor's values from CHOLMOD, through scikit-sparse 0.4 or 0.5."""

import functools
import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from xspde._types import Array
from xspde.linalg.dissection import Tree, panel_places


@functools.cache
def library() -> Any:
    """``sksparse.cholmod``, or None where it does not import."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod


class Analysis:
    """CHOLMOD's analysis of a lower triangle that is already in elimination order."""

    def __init__(self, lower: sp.csc_matrix, tree: Tree) -> None:
        self._lower, self._tree = lower, tree
        self._lock = threading.Lock()
        if hasattr(library(), "CholeskyFactor"):
            factor = library().CholeskyFactor(
                sp.csc_array(lower), lower=True, order=None, supernodal_mode="supernodal"
            )
            self._refill = lambda matrix: factor.factorize(sp.csc_array(matrix))
            self._triangle = lambda: factor.get_factor(kind="LL", lower=True)
        else:
            factor = library().analyze(lower, mode="supernodal", ordering_method="natural")
            # Reading L converts a factor to the slower simplicial form, so read a copy.
            self._refill, self._triangle = factor.cholesky_inplace, lambda: factor.copy().L()

    def factorise(self, values: Array, panels: Array) -> bool:
        """Fill the zeroed ``panels``; false if the matrix is not positive definite."""
        lower = self._lower
        with self._lock:
            try:
                self._refill(sp.csc_matrix((values, lower.indices, lower.indptr), lower.shape))
            except library().CholmodNotPositiveDefiniteError:
                return False
            triangle = sp.csc_matrix(self._triangle())
        # CHOLMOD pads its own blocks with zeros, some of which have no place in ours.
        triangle.eliminate_zeros()
        indptr, indices = triangle.indptr.astype(np.int64), triangle.indices.astype(np.int32)
        panels[panel_places(indptr, indices, self._tree)] = triangle.data
        return True
