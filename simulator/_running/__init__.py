"""Runs the sampler on threads or on Dask, and has the reference simulator that checks it."""

from ._reference import Samples, simulate_literally
from ._simulate import DEFAULT_TRIALS, Sampler, open_workers, sample_conductances, simulate
from ._workers import Task, Workers, check_threads, in_order, local_mapper

__all__ = [
    "DEFAULT_TRIALS", "Sampler", "Samples", "Task", "Workers", "check_threads", "in_order",
    "local_mapper", "open_workers", "sample_conductances", "simulate", "simulate_literally",
]  # fmt: skip
