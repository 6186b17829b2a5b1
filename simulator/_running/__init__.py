"""Runs the sampler, on threads or on Dask, and its literal twin."""

from ._simulate import DEFAULT_TRIALS, Sampler
from ._workers import Task, Workers, check_threads, in_order, local_mapper, open_workers

__all__ = [
    "DEFAULT_TRIALS", "Sampler", "Task", "Workers", "check_threads", "in_order", "local_mapper",
    "open_workers",
]  # fmt: skip
