"""Let any column name through formulaic, by a reversible spelling as a Python identifier."""

from __future__ import annotations

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Collection

from formulaic.transforms import TRANSFORMS

from ..errors import suggest
from ..formula.parse import SPECIAL
from ..formula.span import BACKTICKED, STRING, Span, backtick, unquote
from ..tables.table import Table

RESERVED = {*TRANSFORMS, *dir(builtins), *keyword.kwlist}
_ALIAS = re.compile(r"\b_([qf])((?:[0-9a-f]{2})*)_\b")
_TOKEN = re.compile(
    rf"(?P<name>{BACKTICKED})|\bQ\(\s*(?P<quoted>{STRING})\s*\)|{STRING}"
    r"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.])|(?P<word>[\w.]+)",
    re.DOTALL,
)


def encode(name: str) -> str:
    """Return the identifier that stands for a column."""
    plain = name.isascii() and name.isidentifier() and name[0] != "_" and name not in RESERVED
    return name if plain else f"_q{name.encode(errors='surrogatepass').hex()}_"


def encode_function(name: str) -> str:
    """Return the identifier that stands for a user's function."""
    return f"_f{name.encode().hex()}_"


def _spelled(match: re.Match[str]) -> str:
    return bytes.fromhex(match.group(2)).decode(errors="surrogatepass")


def decode(code: str) -> str:
    """Return code as the user wrote it; a lone column comes back as its exact name."""
    if match := _ALIAS.fullmatch(code):
        return _spelled(match)
    return _ALIAS.sub(lambda m: backtick(_spelled(m)) if m.group(1) == "q" else _spelled(m), code)


def columns_in(code: str) -> list[str]:
    """Return the columns that a factor's code reads."""
    if code.isidentifier():
        return [decode(code)]
    names = [n.id for n in ast.walk(ast.parse(code, mode="eval")) if isinstance(n, ast.Name)]
    return [decode(n) for n in dict.fromkeys(names) if n not in RESERVED and n[:2] != "_f"]


def rewrite(
    span: Span, table: Table, functions: Collection[str], dot: Callable[[], list[str]] | None = None
) -> str:
    """Return a span's text with every name checked and encoded.

    A 2-D variable, and a dot if ``dot`` gives its columns, become the sum of their columns.
    """
    outline = span.outline()

    def replace(match: re.Match[str]) -> str:
        if match.lastgroup is None:
            return match.group()
        here = span.cut(*match.span())
        name = match.group("word") or unquote(match.group(match.lastgroup)) or ""
        after = span.text[match.end() : match.end() + 40].lstrip()
        before = span.text[: match.start()][-1:]
        if match.lastgroup == "word":
            if re.match(r"=(?!=)", after) or (name[0] == "." and before in (")", "]")):
                return name
            if after.startswith("("):
                return _function(here, table, functions)
            if name == "." and dot is not None:
                return _sum(dot(), here)
        if name in table.position:
            return encode(name)
        if name in table.blocks:
            return _sum(table.blocks[name], here)
        if match.lastgroup == "word":
            root = name.split(".")[0]
            if root in RESERVED and (outline[match.start()] == "\0" or before == "%"):
                return name
            if root in table.position and outline[match.start()] == "\0":
                return encode(root) + name[len(root) :]
        raise unknown_column(here, name, table)

    return _TOKEN.sub(replace, span.text)


def unknown_column(span: Span, name: str, table: Table) -> Exception:
    """Return the error for a name that the data lacks."""
    hint = suggest(name, [*table.names, *table.blocks])
    if not hint and (longer := [other for other in table.names if other.startswith(name)]):
        hint = f" Did you mean {longer[0]!r}?"
    return span.error(
        f"The data has no column {name!r}.{hint} A name with spaces or signs goes in backticks, "
        "and a glob goes inside lin()."
    )


def _sum(columns: list[str], span: Span) -> str:
    if not columns:
        raise span.error("No column is left for this to stand for. Remove it.")
    return "(" + " + ".join(map(encode, columns)) + ")"


def _function(span: Span, table: Table, functions: Collection[str]) -> str:
    name = span.text
    owner, _, method = name.rpartition(".")
    root = name.split(".")[0]
    if name in functions:
        return encode_function(name)
    if root in TRANSFORMS and (root in ("np", "contr") or not owner):
        return name
    if owner in table.position:
        return f"{encode(owner)}.{method}"
    if owner and root in table.position:
        return encode(root) + name[len(root) :]
    if root in RESERVED:
        return name
    from_r = {"factor": "C", "as.factor": "C", "ns": "s", "sqrt": "np.sqrt"}
    hint = suggest(from_r.get(name, name), [*SPECIAL, *TRANSFORMS, *functions, "np.sqrt"])
    raise span.error(
        f"Unknown function {name!r}.{hint} A formula can call formulaic's transforms, numpy as "
        "np, and functions defined where the model is made."
    )
