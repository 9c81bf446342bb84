"""What is known of each column by its name, where there may be a million of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Labels(Mapping[str, str]):
    """The label of each column that has one. No dict is built until a name is looked up.

    ``texts`` is an array with a label, or None, for each of the ``names``.
    """

    names: list[str]
    texts: Any

    @cached_property
    def _by_name(self) -> dict[str, str]:
        pairs = zip(self.names, self.texts.tolist(), strict=True)
        return {name: text for name, text in pairs if text is not None}

    def __getitem__(self, name: str) -> str:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def items(self) -> Any:
        """Return the pairs of a name and its label."""
        return self._by_name.items()


def values_for(known: Mapping[str, Any], names: list[str]) -> Any:
    """Return an array of what is ``known`` of some ``names``, with None for those that it lacks.

    Mostly they stand there side by side, and comparing is far faster than looking up.
    """
    if isinstance(known, Labels):
        keys, values = known.names, known.texts
    elif 2 * len(names) > len(known):
        keys, values = list(known), np.fromiter(known.values(), object, len(known))
    else:
        keys, values = [], None
    start = keys.index(names[0]) if names and names[0] in keys else 0
    if names and keys[start : start + len(names)] == names:
        return values[start : start + len(names)]
    return np.fromiter(map(known.get, names), object, len(names))
