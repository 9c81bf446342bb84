"""Recognise the formula code that is safe to run from a file of unknown origin."""

from __future__ import annotations

import ast

import numpy as np

from ...errors import PlaqrError
from ...formulaic_api import TRANSFORMS
from .functions import FROM_R
from .names import RESERVED, decode, encode_from_r

_NUMPY = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_NUMPY |= {"where", "clip", "round", "digitize", "isin", "pi", "e", "inf"}
_CONTRASTS = {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"}
_MEMBERS = {"np": _NUMPY, "contr": _CONTRASTS}
_FUNCTIONS = {*TRANSFORMS, *map(encode_from_r, FROM_R), "abs", "round"} - {
    "Q",
    "np",
    "contr",
    "hashed",
}
_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def require_known(code: str) -> None:
    """Refuse anything but arithmetic, formulaic's transforms and numpy's elementwise functions."""
    try:
        # formulaic pastes string constants into code of its own, so none may hold a quote.
        known = not set(code) & set('"\\`') and _is_known(ast.parse(code, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        known = False
    if not known:
        raise PlaqrError(
            f"The saved formula holds {decode(code)[:200]!r}, which is code beyond the known "
            "transforms. If you trust the file, open it with pq.load(path, trusted=True), or "
            "--trusted on the command line."
        )


def _is_known(node: ast.AST) -> bool:
    """Whether a syntax tree holds only columns, constants, operators and the listed functions."""
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in _MEMBERS.get(node.value.id, ())
    if isinstance(node, ast.Name):
        is_column = node.id not in RESERVED and (node.id[0] != "_" or node.id[:2] == "_q")
        return is_column or node.id in _FUNCTIONS
    if isinstance(node, ast.Call):
        if (
            getattr(node.func, "id", None) not in _FUNCTIONS
            and type(node.func) is not ast.Attribute
        ):
            return False
    elif not isinstance(node, _SYNTAX):
        return False
    return all(map(_is_known, ast.iter_child_nodes(node)))
