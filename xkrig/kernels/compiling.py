"""The decorators that compile kernels: serial, without the GIL, and cached on disk where that is possible."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.types import unliteral

from xkrig.errors import KrigError
from xkrig.kernels.packing import CHECK_BOUNDS, Packed

if numba.config.DISABLE_JIT:
    raise KrigError("NUMBA_DISABLE_JIT is set, but xkrig's kernels run only when compiled. Unset it, or set it to 0.")

_FOLDER = Path(__file__).parent
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@functools.cache
def _sources(module: str) -> frozenset[str]:
    """Return the source text of a kernel module and of all the kernel modules that it imports."""
    path = _FOLDER / f"{module}.py"
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    imported = re.findall(r"^from xkrig\.kernels\.(\w+) import", text, re.MULTILINE)
    return frozenset({text}).union(*map(_sources, imported))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point that Python calls. Arrays and named tuples reach it as `packing` describes.

    A kernel allocates nothing: the caller owns all arrays, so numba counts no references.
    """
    # numba's cache sees only the entry point's own file, so the name carries a digest of its callees.
    sources = sorted(_sources(function.__module__.rpartition(".")[2]))
    function.__qualname__ += "_" + hashlib.sha256("".join(sources).encode()).hexdigest()[:8]
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    if not CHECK_BOUNDS:  # The checked mode neither reads nor writes the cache, so the two modes never mix.
        with contextlib.suppress(RuntimeError):  # No writable cache folder: compile in each process.
            compiled.enable_caching()

    def run(*arguments: Any) -> Any:
        return compiled(*(Packed(value) if isinstance(value, np.ndarray | tuple) else value for value in arguments))

    return run


def step(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """Compile a function that only kernels and other steps call."""
    inline = inline and not CHECK_BOUNDS  # Checked code is not optimised, and LLVM cannot inline such code.
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)
    # Left alone, numba compiles a step again for each constant that a caller passes to it.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda argument_types, keywords: resolve(
        tuple(map(unliteral, argument_types)), keywords
    )
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small step into its callers, for use in inner loops."""
    return step(function, inline=True)
