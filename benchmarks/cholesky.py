"""The built-in factor beside CHOLMOD on posterior precisions of smoothness 1, in CPU ms."""

import numpy as np
import scipy.sparse as sp
from measure import timed

from xspde.geometry.lattice import Lattice
from xspde.linalg import cholmod
from xspde.linalg.factor import Pattern


def main():
    library = cholmod.library()
    if library is None or not hasattr(library, "analyze"):
        print("The comparison with CHOLMOD needs scikit-sparse 0.4: run `make cholmod`.")
        return
    print("  nodes  built-in  CHOLMOD  selected inverse")
    for side in (40, 90, 220, 500):
        mesh = Lattice("plane", np.arange(side, dtype=float), np.arange(side, dtype=float))
        operator = sp.csr_array(0.04 * mesh.blended_mass + mesh.stiffness)
        matrix = sp.csc_matrix(operator @ operator + sp.eye_array(side**2))
        pattern = Pattern(matrix, mesh.directions)
        values = pattern.values_of(matrix)
        # CHOLMOD at its best: its own choice of ordering, and nothing copied out.
        theirs = library.analyze(matrix, mode="supernodal", ordering_method="best")
        ours, factor = timed(lambda p=pattern, v=values: p.factorise(v), 4)
        other = timed(lambda f=theirs, m=matrix: f.cholesky_inplace(m), 4)[0]
        inverse = timed(lambda f=factor, rows=operator: f.variances(rows), 2)[0]
        print(f"{side**2:7} {1e3 * ours:9.1f} {1e3 * other:8.1f} {1e3 * inverse:17.1f}")


if __name__ == "__main__":
    main()
