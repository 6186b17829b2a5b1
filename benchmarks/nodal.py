"""A crossbar with wires by nodal analysis and SciPy's sparse LU.

It shares nothing with our solver, so it is both a peer and the tests' reference.
"""

import numpy as np
from scipy import sparse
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
