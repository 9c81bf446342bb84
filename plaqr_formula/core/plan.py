"""Every switch by size that changes an answer. Those that change only speed are not here."""

from __future__ import annotations

from dataclasses import dataclass

from .columns import MANY_LEVELS

MODES = "auto", "thorough", "quick"

LONG_PATH = 2000, 5000  # rows and columns; past both, fits to the noise would take minutes
LONG_FOLDS = 500  # rows; past this, a coarse pass down to the size limit is slow
SHUFFLED_CELLS = 30_000_000
_COST_OF_DRAWING = 2000  # drawing the shuffles takes as long as testing this many columns
DECOMPOSED_ROWS = 2500  # the eigenvectors for 22 chromosomes then take a minute, and 600 MB
_VERY_MANY_LEVELS = 2500  # even a warm simplex, whose inverse is dense, is then the slower
BOOTSTRAPPED_ROWS = 5000  # past this, densities are well estimated and the bootstrap is slow
_MANY_SMOOTHED = 150  # columns under a roughness penalty, as a wide re() has
_PLOTTED_BOOTSTRAP = 1_000_000  # rows x columns x (columns + 20), which a refit's time follows

_WORDS = {
    "short_path": "the path has no coarse pass and ends once noise enters",
    "short_grid": "cross-validation skips the coarse pass",
    "gaussian_tests": "tests are adjusted without shuffles",
    "iterative_kinship": "kinship's variances come from a sample of the candidates",
    "sparse_solver": "levels are solved as a sparse matrix",
    "sandwich": "intervals default to a sandwich",
    "kernel_sandwich": "intervals default to the kernel sandwich",
}


@dataclass(frozen=True)
class Sizes:
    """What a plan is made from. A size is left at zero where its switch could have no effect.

    Attributes
    ----------
    rows
        The rows that carry weight.
    tested
        The columns of the candidates.
    walked
        The columns that a path may select, if it is free to end early.
    cross_validates
        Whether folds go down that path too.
    bootstrapped
        The rows, if only their number stands between the bootstrap and a sandwich.
    smoothed
        The columns under a roughness penalty.
    many_levels
        What `has_many_levels` says of the unpenalized columns.
    related
        The rows, if they have a kinship.
    """

    rows: int
    tested: int = 0
    walked: int = 0
    cross_validates: bool = False
    bootstrapped: int = 0
    smoothed: int = 0
    many_levels: bool = False
    related: int = 0


@dataclass(frozen=True)
class Plan:
    """The shortcuts that one fit takes, with all its folds and tests. See docs/large.md.

    Attributes
    ----------
    mode
        The option ``plan``.
    short_path
        The path has no coarse pass, and it and its folds stop as soon as noise enters.
    short_grid
        Cross-validation has no coarse pass, and a convex path ends where its folds do.
    gaussian_tests
        The largest statistic is drawn from a Gaussian law, and not by shuffling the rows.
    sparse_solver
        A sparse interior point solves the many levels of a factor. It is as exact as the simplex,
        but returns the middle of a range of optima. No mode changes this.
    sandwich, kernel_sandwich
        The default covariance is a sandwich and not the bootstrap; and is the one without refits.
    iterative_kinship
        The relationship matrix is never formed, and a statistic's variance is approximate.
    """

    mode: str = "auto"
    short_path: bool = False
    short_grid: bool = False
    gaussian_tests: bool = False
    sparse_solver: bool = False
    sandwich: bool = False
    kernel_sandwich: bool = False
    iterative_kinship: bool = False

    @classmethod
    def of(cls, mode: str, sizes: Sizes) -> Plan:
        """Return the plan for some sizes."""

        def past(size: int, limit: int) -> bool:
            return _is_past(mode, size, limit)

        rows, walks_folds = sizes.rows, sizes.cross_validates and sizes.walked > 0
        cells = rows * (sizes.tested + _COST_OF_DRAWING) if sizes.tested else 0
        return cls(
            mode,
            short_path=past(rows, LONG_PATH[0]) and past(sizes.walked, LONG_PATH[1]),
            short_grid=walks_folds and past(rows, LONG_FOLDS),
            gaussian_tests=past(cells, SHUFFLED_CELLS),
            sparse_solver=sizes.many_levels,
            sandwich=past(sizes.bootstrapped, BOOTSTRAPPED_ROWS),
            kernel_sandwich=past(sizes.smoothed, _MANY_SMOOTHED),
            iterative_kinship=past(sizes.related, DECOMPOSED_ROWS),
        )

    def plots_by_kernel(self, rows: int, columns: int) -> bool:
        """Whether plots and reports spare a model of this size its refits. They name the method."""
        return _is_past(self.mode, rows * columns * (columns + 20), _PLOTTED_BOOTSTRAP)

    @property
    def shortcuts(self) -> list[str]:
        """The switches that are on, in words."""
        return [words for name, words in _WORDS.items() if getattr(self, name)]

    def __str__(self) -> str:
        return f"{self.mode}: {'; '.join(self.shortcuts) or 'no shortcuts'}"


def _is_past(mode: str, size: int, limit: int) -> bool:
    return mode != "thorough" and bool(size > (0 if mode == "quick" else limit))


def has_many_levels(sparse: int, free: int, *, on_path: bool) -> bool:
    """Whether so many of the ``free`` columns are ``sparse`` that a sparse factorization pays.

    Along a path the simplex starts warm, so there it keeps the lead for longer.
    """
    return bool(sparse >= max(_VERY_MANY_LEVELS if on_path else MANY_LEVELS, free / 2))
