"""Text as LaTeX that compiles without any package."""

from __future__ import annotations

import unicodedata

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITAL = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_SIGNS = {
    "\N{MICRO SIGN}": r"\mu",
    "\N{OHM SIGN}": r"\Omega",
    "\N{INCREMENT}": r"\Delta",
    "\N{MINUS SIGN}": "-",
    "\N{PLUS-MINUS SIGN}": r"\pm",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MIDDLE DOT}": r"\cdot",
    "\N{LESS-THAN OR EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
    "\N{NOT EQUAL TO}": r"\neq",
    "\N{ALMOST EQUAL TO}": r"\approx",
    "\N{RIGHTWARDS ARROW}": r"\rightarrow",
    "\N{INFINITY}": r"\infty",
    "\N{PRIME}": "'",
    "\N{DEGREE SIGN}": r"^\circ",
    "\N{SUPERSCRIPT PLUS SIGN}": "^+",
    "\N{SUPERSCRIPT MINUS}": "^-",
}


def _greek(first: int, names: str) -> dict[str, str]:
    """Return the letters from the code ``first`` on. Those that look Latin have no command."""
    pairs = enumerate(names.split(), first)
    return {chr(code): f"$\\{name}$" if len(name) > 1 else name for code, name in pairs}


_TABLE = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
        # After the \\ that ends a row, LaTeX would take these for its arguments.
        **{char: "{" + char + "}" for char in "[]*"},
        **_greek(0x3B1, _SMALL),
        **_greek(0x391, _CAPITAL),
        **{char: f"${command}$" for char, command in _SIGNS.items()},
        **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
        **{char: f"$^{digit}$" for digit, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    }
)


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it stands. A Greek letter loses any accent."""
    bare = (unicodedata.normalize("NFD", c)[0] if "\u0386" <= c <= "\u03ce" else c for c in text)
    return "".join(bare).translate(_TABLE)
