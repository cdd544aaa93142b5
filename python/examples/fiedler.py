"""Splits a graph by the signs of its Fiedler vector, the second eigenvector of its Laplacian.

The graph is two square grids, with a few edges from a node of one to the same node of the other.
The nodes are shuffled.
"""

import ballqp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

SIDE, BRIDGES = 60, 5
random = np.random.default_rng(0)

path = sp.diags([1.0, 1.0], [-1, 1], shape=(SIDE, SIDE))
grid = sp.kronsum(path, path)
ends = random.choice(SIDE**2, BRIDGES, replace=False)
bridges = sp.coo_array((np.ones(BRIDGES), (ends, ends)), shape=grid.shape)
order = random.permutation(2 * SIDE**2)
adjacency = sp.csr_array(sp.bmat([[grid, bridges], [bridges.T, grid]]))[order][:, order]
L = laplacian(adjacency)

found = ballqp.eig(L, k=2)
is_connected = found.lower_bounds[1] > 0
part = found.vectors[:, 1] > 0
cut = adjacency[part][:, ~part].sum()

if __name__ == "__main__":
    print(
        f"{found.status}: the algebraic connectivity lies in [{found.lower_bounds[1]:.6e}, {found.eigenvalues[1]:.6e}]"
    )
    print(f"connected: {is_connected}; parts of {part.sum()} and {(~part).sum()} nodes, with {cut:.0f} edges between")
