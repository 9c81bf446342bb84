"""Tell apart the genes that have one name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import count as numbers

from ..errors import count, listing, warn


def numbered(genes: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """Give a number, as R does, to each gene with the name of an earlier one or a ``taken`` one."""
    seen, names, renamed = set(taken), list(genes), []
    every = seen.union(genes)
    if len(every) == len(seen) + len(names):
        return names
    for at, name in enumerate(genes):
        if name in seen:
            names[at] = next(free for k in numbers(1) if (free := f"{name}.{k}") not in every)
            every.add(names[at])
            renamed.append(names[at])
        seen.add(name)
    if renamed:
        warn(
            f"{count(len(renamed), 'gene')} had the name of an earlier gene or of a clinical "
            f"column, and got a number: {listing(renamed)}."
        )
    return names
