"""How kernels are compiled: cached on disk, without the GIL, and with one line of notice."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorize. Infinities, which mark hard bounds, stay exact.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,  # no kernel allocates; without reference counts it compiles far sooner
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def step(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, numba.njit(**_OPTIONS | {"no_cpython_wrapper": True})(function))


def entry(function: F) -> F:
    """Compile a function that Python calls; the steps it uses are cached inside it."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found no writable place for its cache
        return cast(F, numba.njit(**_OPTIONS)(function))


@step
def zero() -> int:
    """Return 0 as a plain integer. numba compiles a function again for each literal passed."""
    return np.int64(0)  # type: ignore[return-value]


class _Notice(event.Listener):
    """numba sends this event only when its cache misses."""

    said = False

    def on_start(self, sent: Any) -> None:
        module = getattr(sent.data["dispatcher"], "__module__", "")
        if not self.said and module.startswith(__package__):
            self.said = True
            print("plaqr_formula: compiling the solver for first use...", file=sys.stderr)

    def on_end(self, sent: Any) -> None:
        """Say nothing more."""


event.register("numba:compile", _Notice())
