"""Machine code kept on disk between runs.

numba's own cache writes into the package, sees neither edits to a callee in another file nor
compile flags, fails on a damaged file, and has an index that two processes can mix up. This one
keeps each piece of code in one checked file, named by all that shaped it.
"""

import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from ..._base import InputError, atomic_write

_CODEGEN_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "BOUNDSCHECK")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _fingerprint() -> str:
    """A digest of all the source of the sampler, the compiler, and its settings."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        digest.update(path.read_bytes())
    versions = (sys.implementation.cache_tag, *(m.__version__ for m in (llvmlite, numba, np)))
    settings = [os.environ.get(f"NUMBA_{name}") for name in _CODEGEN_SETTINGS]
    digest.update(repr((__name__, versions, settings)).encode())
    return digest.hexdigest()[:16]


# Taken on import, so that it describes the source that this process runs.
_FINGERPRINT = _fingerprint()


@cache
def _announce() -> None:
    logging.getLogger("xbarmc").info("compiling the kernel; later runs reuse it")


class CodeCache(NullCache):  # type: ignore[misc]
    """The cache of one function. Whatever goes wrong with it costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(OSError):
            content = self._path(signature, context.codegen()).read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(code).digest():
                return CompileResult._rebuild(context, *pickle.loads(code))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        code = dumps(result._reduce())
        with suppress(OSError, InputError):
            path = self._path(signature, result.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                file.write(hashlib.sha256(code).digest() + code)

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        name = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
        cpu = codegen.magic_tuple()
        digest = hashlib.sha256(repr((name, signature, cpu)).encode())
        digest.update(dumps([cell.cell_contents for cell in function.__closure__ or ()]))
        chosen = numba.config.CACHE_DIR
        folder = (
            Path(chosen, "xbarmc").absolute() if chosen else Path(user_cache_dir("xbarmc", False))
        )
        if not folder.is_absolute():
            raise FileNotFoundError("this user has no home folder")
        return folder / _FINGERPRINT / f"{function.__name__}-{digest.hexdigest()[:24]}"
