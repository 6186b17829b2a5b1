"""How kernels are compiled. numba's private names only save time here, so any may be missing."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_NUMBA_CHANGED = (ImportError, AttributeError, TypeError)

INTERPRETED: list[Callable[..., None]] = []
"""With numba's JIT off, a routine's address is its index here."""


def kernel(function: F) -> F:
    """A compiled function for Python to call. It releases the GIL and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(*_NUMBA_CHANGED):
        from ._cache import CodeCache

        compiled._cache = CodeCache(function)
    return cast(F, compiled)


def inline(function: F) -> F:
    """A compiled function that only other compiled code calls, and that is built into it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))


def has_wide_registers() -> bool:
    """Whether code is compiled for AVX-512, whose 32 registers hold a whole vector each."""
    with suppress(*_NUMBA_CHANGED):
        from numba.core.registry import cpu_target

        return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return False


class Routine:
    """A compiled function that kernels call through its address.

    One kernel thus serves every noise law, and only the routines in use are ever compiled.
    """

    def __init__(self, function: Callable[..., None], signature: Any, *, cache: bool) -> None:
        self.function, self._signature, self._cache = function, signature, cache
        self._lock = threading.Lock()
        self._compiled: Any = None

    @property
    def address(self) -> int:
        """Where the machine code is. The first use compiles it or loads it from the cache."""
        if numba.config.DISABLE_JIT:
            INTERPRETED.append(self.function)
            return len(INTERPRETED) - 1
        with self._lock:
            if self._compiled is None:
                self._compiled = self._compile()
        return int(self._compiled.address)

    def _compile(self) -> Any:
        if self._cache:
            with suppress(*_NUMBA_CHANGED):
                from numba.core.ccallback import CFunc
                from numba.core.sigutils import normalize_signature

                from ._cache import CodeCache

                # What `numba.cfunc` does, which leaves no moment to set the cache.
                signature = normalize_signature(self._signature)
                compiled: Any = CFunc(self.function, signature, {}, dict(_OPTIONS))
                compiled._cache = CodeCache(self.function)
                compiled.compile()
                return compiled
        return numba.cfunc(self._signature, **_OPTIONS)(self.function)


def routine(signature: Any, *, cache: bool = True) -> Callable[[Callable[..., None]], Routine]:
    """Decorate a function as a `Routine` of the given numba signature."""
    return lambda function: Routine(function, signature, cache=cache)
