"""A crossbar with wires by nodal analysis: with SciPy's sparse LU, or one word line after another.

They share nothing with our solvers, so they are both peers and the tests' reference.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu


def solve_nodes(g, volts, r_word, r_bit):
    """One array's column currents, and its (memristor, wire) watts, for one input vector."""
    size = g.size
    word, bit = np.arange(2 * size).reshape(2, *g.shape)
    sources, ground = 2 * size + np.arange(len(g)), 2 * size + len(g)
    if not r_word:
        word = np.broadcast_to(sources[:, None], g.shape)
    if not r_bit:
        bit = np.full(g.shape, ground)
    before = np.column_stack([sources, word[:, :-1]])
    below = np.vstack([bit[1:], np.full(g.shape[1], ground)])
    one, other = np.ravel([word, before, bit]), np.ravel([bit, word, below])
    segments = [1 / ohms if ohms else 0.0 for ohms in (r_word, r_bit)]
    siemens = np.concatenate([g.ravel(), np.repeat(segments, size)])
    places = np.concatenate([one, other, one, other]), np.concatenate([one, other, other, one])
    laplacian = sparse.csc_array((np.outer([1, 1, -1, -1], siemens).ravel(), places))
    nodes = np.concatenate([np.zeros(2 * size), volts, [0.0]])
    free = slice(0 if r_word else size, 2 * size if r_bit else size)
    if r_word or r_bit:
        # The fastest of SuperLU's orderings on these grids.
        settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        nodes[free] = splu(laplacian[free, free], **settings).solve(-(laplacian @ nodes)[free])
    across = nodes[one] - nodes[other]
    power = siemens * across**2
    currents = (g * across[:size].reshape(g.shape)).sum(axis=0)
    return currents, power[:size].sum(), power[size:].sum()


def cholesky_inverse(matrix):
    """The inverse of a positive definite matrix, in a third of the products of NumPy's."""
    root = lapack.dtrtri(lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0], lower=True)[0]
    return root.T @ root


def transfer_by_lines(g, ohms, inverse=np.linalg.inv):
    """One array's column currents for a volt on each word line. It gives no power."""
    (lines, columns), g = g.shape, g * ohms
    # Every word line's tridiagonal system is solved at once, for a volt on each bit line.
    pivots, volts = 2 + g.T, np.zeros((columns, lines, columns))
    pivots[-1] -= 1
    volts[np.arange(columns), :, np.arange(columns)] = g.T
    for k in range(1, columns):
        pivots[k] -= 1 / pivots[k - 1]
        volts[k, :, :k] = volts[k - 1, :, :k] / pivots[k - 1, :, None]
    volts[-1] /= pivots[-1, :, None]
    for k in reversed(range(columns - 1)):
        volts[k] += volts[k + 1]
        volts[k] /= pivots[k, :, None]
    passes, passed = [], np.eye(columns)
    for j in range(lines):
        matrix = -g[j, :, None] * volts[:, j] - passed
        matrix.flat[:: columns + 1] += 2 + g[j]
        passes.append(passed := inverse(matrix))
    transfer, shares = np.empty_like(g), np.eye(columns)
    for j in reversed(range(lines)):
        shares = passes[j] @ shares
        transfer[j] = volts[0, j] @ shares
    return transfer / ohms
