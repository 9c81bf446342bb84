"""How kernels are compiled: cached on disk, without the GIL, and with one line of notice."""

from __future__ import annotations

import gc
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import codegen, compiler, event

F = TypeVar("F", bound=Callable[..., Any])

_BACKENDS = __name__.rsplit(".", 1)[0]

# Sums may be reordered so that they vectorize. Infinities, which mark hard bounds, stay exact.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def _if_known(**private: bool) -> dict[str, Any]:
    """Keep those of numba's private options that it still has. They only shorten compilation."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in private.items() if hasattr(CPUTargetOptions, name)}


# No kernel allocates, and without reference counts they compile far sooner.
_OPTIONS |= _if_known(_nrt=False, no_cfunc_wrapper=True)


@cache
def _source_digest() -> str | None:
    """Return a digest of the source of every backend, or None if it is not on disk."""
    sources = sorted(path for path in Path(__file__).parent.rglob("*.py") if path.is_file())
    if not sources:
        return None
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()[:16]


_LAST_TRIED = 0, 68  # the next two classes use private parts of numba, up to this version


class _Unoptimized(codegen.JITCodeLibrary):
    """Leaves a step as it is, to be optimized and turned to machine code inside its entries.

    numba would do both again at each level of calls, which is slow.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # this is what callers link to
        modules = {"linkonce_odr": self._shared_module, "available_externally": self._final_module}
        for linkage, module in modules.items():
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _StepCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _Unoptimized(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


def step(function: F) -> F:
    """Compile a function that only other kernels call."""
    options = _OPTIONS | _if_known(no_cpython_wrapper=True)
    if "no_cpython_wrapper" in options and numba.version_info.short <= _LAST_TRIED:
        options["pipeline_class"] = _StepCompiler
    return cast(F, numba.njit(**options)(function))


def entry(function: F) -> F:
    """Compile a function that Python calls; the steps it uses are cached inside it."""
    if digest := _source_digest():
        # numba watches only this function's own file, but it files its cache under this name.
        function.__qualname__ += f"_{digest}"
    try:
        return cast(F, numba.njit(cache=digest is not None, **_OPTIONS)(function))
    except RuntimeError:  # numba found no writable place for its cache
        return cast(F, numba.njit(**_OPTIONS)(function))


def as_before(kernel: F) -> F:
    """Return an `entry` for arguments of the types that it has just had.

    Working out the types of forty arrays takes longer than a small solve.
    """
    compiled = getattr(kernel, "overloads", {})
    return next(iter(compiled.values())).entry_point if len(compiled) == 1 else kernel


@step
def zero() -> int:
    """Return 0 as a plain integer. numba compiles a function again for each literal passed."""
    return np.int64(0)  # type: ignore[return-value]


class _Watcher(event.Listener):
    """Prints one line when compilation starts, which happens only if numba's cache misses.

    It also pauses the garbage collector, which would take a tenth of the time.
    """

    said = False
    paused_for: Any = None  # numba compiles on one thread at a time

    def on_start(self, sent: Any) -> None:
        kernel = sent.data["dispatcher"]
        if not getattr(kernel, "__module__", "").startswith(_BACKENDS):
            return
        if not self.said:
            self.said = True
            print("plaqr_formula: compiling the solver for first use...", file=sys.stderr)
        if gc.isenabled():
            self.paused_for = kernel
            gc.disable()

    def on_end(self, sent: Any) -> None:
        if sent.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Watcher())
