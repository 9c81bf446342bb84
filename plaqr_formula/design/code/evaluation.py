"""Run the code of one factor, such as ``np.log(x)``, on a frame's columns.

The code is Python, with two changes that R's users rely on: truth values count as 0 and 1 in
arithmetic, and numbers count as true unless they are 0 under ``&``, ``|`` and ``~``. Every call
passes through `Evaluation`, which hands transforms their state and notes what it sees.
"""

from __future__ import annotations

import ast
import numbers
from collections.abc import Callable, Mapping
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ... import limits
from ...errors import PlaqrError, count, warn
from ...formulaic_api import TRANSFORMS, is_stateful, unwrapped
from .functions import CORRECTED, FROM_R
from .names import columns_in, decode, encode, encode_from_r, encode_function

_FROM_R = {encode_from_r(name): function for name, function in FROM_R.items()}
_SPLINES = [TRANSFORMS[name] for name in ("bs", "cr", "cc")]
# Functions that are known to compute each row from that row alone, besides numpy's ufuncs.
_ROW_BY_ROW = [
    *(function for name, function in TRANSFORMS.items() if name != "lag"),
    *(*FROM_R.values(), *CORRECTED.values(), abs, round, np.where, np.clip, np.round),
]
# The argument that sets how many columns a transform makes, if it is not given by position.
_WIDTH = {"poly": "degree", "bs": "df", "cr": "df", "cs": "df", "cc": "df", "hashed": "levels"}


class Evaluation:
    """The values of one factor on some rows, and what was seen in computing them.

    Parameters
    ----------
    code
        The factor, with its names encoded.
    frame
        The columns that it reads.
    functions
        The user's own functions.
    state
        What each call of a transform has learned, by its code. New state is added to it.
    plain_python
        Evaluate as the files of format version 1 were fitted, without the two changes.

    Attributes
    ----------
    values
        The result.
    levels
        The levels that the code gives to ``C()``, if any.
    summarized
        Whether it reduced a column to something else, as a median does.
    opaque
        Whether it ran code that could read other rows without reducing them, as a lag does.
    undefined
        How many of the values that it compared are NaN.
    """

    def __init__(
        self,
        code: str,
        frame: pd.DataFrame,
        functions: Mapping[str, Callable[..., Any]],
        state: dict[str, Any],
        plain_python: bool = False,
    ) -> None:
        self._code, self._rows, self._state = code, len(frame), state
        self._plain_python = plain_python
        self.levels: list[Any] | None = None
        self.summarized, self.undefined = False, 0
        compiled, self.opaque = _compiled(code)
        scope = {
            **TRANSFORMS,
            **({} if plain_python else CORRECTED),
            **_FROM_R,
            **{encode_function(name): function for name, function in functions.items()},
            **{encode(name): frame[encode(name)] for name in columns_in(code)},
            "_evaluation": self,
        }
        with np.errstate(all="ignore"):  # undefined values are found later, and named
            self.values = self._one_per_row(eval(compiled, scope))

    def _one_per_row(self, values: Any) -> Any:
        """Return a factor's values, refusing any that are not one for each row."""
        inner = unwrapped(values)
        if isinstance(inner, dict):  # a spline's columns
            return values
        if (shape := np.shape(inner))[:1] != (self._rows,):
            raise PlaqrError(
                f"{decode(self._code)} gives {count(shape[0] if shape else 1, 'value')} for "
                f"{count(self._rows, 'row')}. A term needs one value for each row."
            )
        is_text = isinstance(values, np.ndarray) and values.dtype.kind == "U" and len(shape) == 1
        return pd.Series(values, dtype=object) if is_text and values is inner else values

    def call(self, text: str, is_setting: bool, function: Any, /, *args: Any, **named: Any) -> Any:
        """Return ``function(*args, **named)``, noting whether it may read other rows.

        ``text`` is the call's code. ``is_setting`` says that it computes a transform's setting,
        such as a spline's knots. A setting is learned once, and so may summarize a column.
        """
        name = next((name for name in _WIDTH if TRANSFORMS[name] is function), None)
        if name is not None:
            self._check_width(text, args[1] if len(args) > 1 else named.get(_WIDTH[name]))
        if function is TRANSFORMS["C"] and named.get("levels") is not None:
            self.levels = named["levels"] = list(named["levels"])
        if not self._plain_python:
            # numpy would write its result into an extra argument, and not read it.
            if isinstance(function, np.ufunc) and len(args) > function.nin:
                raise PlaqrError(f"{decode(text)} has too many arguments. Remove the last.")
            args = tuple(map(_as_number, args)) if _is_arithmetic(function) else args
        if is_stateful(function):
            return self._transform(text, function, args, named)
        result = function(*args, **named)
        if not isinstance(function, np.ufunc) and not any(function is f for f in _ROW_BY_ROW):
            self.opaque = True
            inputs = [getattr(function, "__self__", None), *args]
            if any(map(self._is_column, inputs)) and _is_summary(result, self._rows):
                self.summarized |= not is_setting
        return result

    def _transform(self, text: str, function: Any, args: Any, named: dict[str, Any]) -> Any:
        """Call a stateful ``function`` on ``args`` and ``named``, with the state of ``text``."""
        state = self._state.setdefault(text, {})
        if function not in _SPLINES:
            return function(*args, **named, _state=state)
        if named.get("knots") is not None:  # formulaic's bs() makes nonsense of unsorted knots
            named["knots"] = sorted(named["knots"])
        low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
        try:
            return function(*args, **named, _state=state)
        except ValueError:
            if not (beyond := int(np.sum((args[0] < low) | (args[0] > high)))):
                raise
            raise PlaqrError(
                f"{decode(text)} is undefined for {count(beyond, 'value')} outside [{low:g}, "
                f"{high:g}], the range of the training data. Fit the curve with s(), which "
                "extends it as a straight line, or remove those rows."
            ) from None

    def _check_width(self, text: str, width: Any) -> None:
        """Refuse a transform that asks for too many columns, before it makes them."""
        if isinstance(width, numbers.Integral):
            limits.check_cells(self._rows, int(width))
            if int(width) > limits.TERMS:
                raise PlaqrError(
                    f"{decode(text)} would make {int(width):,} columns; the limit is "
                    f"{limits.TERMS:,}. A curve rarely needs over 20, as in s(z, df=20)."
                )

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, pd.Series | np.ndarray) and value.shape[:1] == (self._rows,)

    def number(self, value: Any) -> Any:
        """Return an operand of arithmetic, with truth values as 0 and 1."""
        return value if self._plain_python else _as_number(value)

    def summands(self, left: Any, right: Any) -> Any:
        """Return ``left + right``, with truth values as 0 and 1."""
        if self._plain_python and _dtype_kind(left) == _dtype_kind(right) == "b":
            warn(
                f"This fit was saved by a release that took the + in {decode(self._code)} as a "
                "logical or, and it predicts in that way. To count instead, refit with update()."
            )
        return self.number(left) + self.number(right)

    def truth(self, value: Any) -> Any:
        """Return an operand of ``&``, ``|``, ``^`` or ``~``, with floats as true unless 0."""
        if self._plain_python or _dtype_kind(value) != "f":
            return value
        return self.compared(value) != 0

    def compared(self, value: Any) -> Any:
        """Return an operand of a comparison, counting its NaNs, which compare as false."""
        if _dtype_kind(value) == "f":
            self.undefined = max(self.undefined, int(np.isnan(value).sum()))
        return value


def _dtype_kind(value: Any) -> str:
    """Return numpy's letter for a value's type, such as "b" or "f", or "" if it has none."""
    dtype = getattr(value, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else ""


def _as_number(value: Any) -> Any:
    return value.astype(np.int64) if _dtype_kind(value) == "b" else value


def _is_arithmetic(function: Any) -> bool:
    """Whether numpy would add truth values as a logical or, or take their log in 16 bits."""
    if isinstance(function, np.ufunc):
        keeps_truth = ("logical", "bitwise", "invert", "multiply", "maximum", "minimum")
        return not function.__name__.startswith(keeps_truth)
    return any(function is f for f in (*CORRECTED.values(), TRANSFORMS["poly"]))


def _is_summary(result: Any, rows: int) -> bool:
    """Whether a call's result is a single value, or an array that is not one value for each row."""
    if isinstance(result, pd.Series | np.ndarray):
        return result.shape[:1] != (rows,)
    return isinstance(result, numbers.Number | np.generic | str)


@lru_cache(maxsize=1024)
def _compiled(code: str) -> tuple[CodeType, bool]:
    """Compile a factor, and say whether it indexes a column or reads an attribute of one."""
    tree = ast.parse(code, mode="eval")
    reaches_inside = any(
        isinstance(node, ast.Subscript)
        or (isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in TRANSFORMS)
        for node in ast.walk(tree)
    )
    tree = ast.fix_missing_locations(_Hooks().visit(tree))
    return compile(tree, "<formula>", "eval"), reaches_inside


def _method_call(name: str, *args: ast.expr) -> ast.Call:
    """Return the syntax tree of ``_evaluation.name(*args)``."""
    return ast.Call(
        ast.Attribute(ast.Name("_evaluation", ast.Load()), name, ast.Load()), [*args], []
    )


class _Hooks(ast.NodeTransformer):
    """Routes a factor's calls and operands through the methods of `Evaluation`."""

    in_setting = False

    def visit_Call(self, node: ast.Call) -> ast.expr:
        text, outer = ast.unparse(node), self.in_setting
        name = getattr(node.func, "id", "")
        first = [self.visit(part) for part in (node.func, *node.args[:1])]
        # What follows the first argument of a transform is learned once, and kept as its state.
        self.in_setting = outer or name == "C" or is_stateful(TRANSFORMS.get(name))
        call = _method_call("call", ast.Constant(text), ast.Constant(outer), *first)
        call.args += [self.visit(arg) for arg in node.args[1:]]
        call.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.in_setting = outer
        return call

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Add):
            return _method_call("summands", left, right)
        if isinstance(node.op, ast.Mult):  # a product of truth values is right as it is
            return ast.BinOp(left, node.op, right)
        name = "truth" if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor) else "number"
        return ast.BinOp(_method_call(name, left), node.op, _method_call(name, right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        name = "truth" if isinstance(node.op, ast.Invert) else "number"
        return ast.UnaryOp(node.op, _method_call(name, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, *others = (
            _method_call("compared", self.visit(n)) for n in (node.left, *node.comparators)
        )
        return ast.Compare(left, node.ops, [*others])
