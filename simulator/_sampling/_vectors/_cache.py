"""Machine code kept on disk between runs.

numba's own cache writes into the package, sees neither edits to a callee in another file nor
compile flags, fails on a damaged file, and has an index that two processes can mix up. This one
keeps each piece of code in one checked file, named by all that shaped it.

It rests on private names of numba, so it is imported only where a failure is caught.
"""

import hashlib
import logging
import os
import pickle
import stat
import sys
import tempfile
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


def _checksum(path: Path, code: bytes) -> bytes:
    """It covers the name too, so that a renamed file cannot stand in for another function."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + code).digest()


def _read_own(path: Path) -> bytes:
    """The contents of a file that only this user can have written, since loading it runs code."""
    if sys.platform == "win32":  # It has no such owners, and the default folder is private.
        return path.read_bytes()
    with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        status = os.fstat(file.fileno())
        if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            raise PermissionError(f"another user can write {path}")
        return file.read()


def _write_own(path: Path, content: bytes) -> None:
    """Put a private file in the place of whatever is at `path`, never writing through a link."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


class CodeCache(NullCache):  # type: ignore[misc]
    """The cache of one function. Whatever goes wrong with it costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            context.refresh()
            path = self._path(signature, context.codegen())
            content = _read_own(path)
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, code):
                return CompileResult._rebuild(context, *pickle.loads(code))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:  # Those are addresses of this process.
                path, code = self._path(signature, result.codegen), dumps(result._reduce())
                _write_own(path, _checksum(path, code) + code)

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
