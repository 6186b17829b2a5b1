"""The largest problems accepted. Anything beyond is refused before memory is allocated."""

MAX_ENTRIES = 16_384 * 16_384
"""Entries of one matrix or one batch of inputs: 2 GiB as float64."""

MAX_SIDE = 1 << 20
"""Inputs or outputs of a matrix, and rows of a batch."""

MAX_TRIALS = 10**12
MAX_REPLICAS = 1 << 16
MAX_THREADS = 1024
MAX_SEED = 2**128 - 1

MAX_MAGNITUDE = 1e30
"""An array's largest entry is zero or within this factor of 1, so that the fourth powers behind
the standard errors fit a float64."""

MIN_RELATIVE_SIGMA = 1e-30
"""The least σ / g_max, apart from zero, that the kernel's float32 deviations resolve."""
