"""A script that runs an ONNX model once in ONNX Runtime, within limits of time and memory.

A file of a few bytes can ask for gigabytes or loop for ever, and only a process of its own can be
stopped in the middle of an operator. It reads the pickled arguments of `run` from standard input,
and writes the pickled result, or else a message and a failing status. It imports nothing of xbarmc.
"""

import faulthandler
import pickle
import sys
from typing import Any

import numpy as np


def run(
    model: bytes, feeds: dict[str, Any], batch: int, seconds: float, memory: int
) -> tuple[Any, list[Any]]:
    """The model's first output for `feeds`, taken `batch` rows at a time, and its other outputs."""
    runtime = __import__("onnxruntime")
    faulthandler.dump_traceback_later(seconds, exit=True)
    if sys.platform == "linux":  # The arena below holds tensors alone; this covers the rest.
        import resource

        limit, ceiling = resource.getrlimit(resource.RLIMIT_DATA)
        if not 0 <= limit < 2 * memory:
            resource.setrlimit(resource.RLIMIT_DATA, (2 * memory, ceiling))
    cpu = runtime.OrtMemoryInfo(
        "Cpu", runtime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, runtime.OrtMemType.DEFAULT
    )
    runtime.create_and_register_allocator(cpu, runtime.OrtArenaCfg(memory, 1, -1, -1))
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    options.add_session_config_entry("session.use_env_allocators", "1")
    # The optimiser would work out constants outside the arena.
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = runtime.InferenceSession(model, options, ["CPUExecutionProvider"])
    if batch * sum(x[0].nbytes for x in feeds.values()) > memory:
        raise MemoryError
    outputs, count = [], len(next(iter(feeds.values())))
    for some in np.resize(np.arange(count), (-(-count // batch), batch)):
        output, *others = session.run(None, {key: x[some] for key, x in feeds.items()})
        outputs.append(output)
    # The caller makes several copies of these.
    if sum(np.asarray(value).nbytes for value in (*outputs, *others)) > memory / 4:
        raise MemoryError
    return np.concatenate(outputs), others


if __name__ == "__main__":
    try:
        pickle.dump(run(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {error}")
