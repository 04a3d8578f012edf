"""Matching a file's headers to our names."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ...core.errors import InputError, listing, show

#: Our name for a column, and the other headers that mean the same.
Synonyms = Mapping[str, Collection[str]]
#: A file's header, and our name for it or None to ignore it.
Columns = Mapping[Any, str | None]


def key(header: Any) -> str:
    """Reduce a header to what matters: ``Person-Years`` and ``person_years`` are the same."""
    return re.sub(r"[^\w%\u2030]|_", "", str(header).casefold())


def words_of(label: Any) -> str:
    """Write a header or a label as lower-case words: ``Lost_to-FU`` is ``lost to fu``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def tidy(header: Any) -> str:
    """Write a header cell as text without stray spaces."""
    if isinstance(header, float):
        return "" if header != header else f"{header:g}"
    return "" if header is None else " ".join(str(header).split())


def meanings(synonyms: Synonyms) -> dict[str, str]:
    """Give our name for the key of every header that we know."""
    return {key(word): name for name, words in synonyms.items() for word in (*words, name)}


def rank(row: Sequence[Any], known: Collection[str]) -> tuple[int, int]:
    """Score a row as a header: by the cells that we know, then by the cells that are filled."""
    cells = [text for cell in row if (text := tidy(cell))]
    if cells and cells[0].endswith(":") and not all(cell.endswith(":") for cell in cells):
        # A line of a description, such as "Axis:, Age".
        return 0, 0
    return (len({key(cell) for cell in cells} & set(known)), len(cells)) if cells[1:] else (0, 0)


def numbered_apart(headers: Sequence[str]) -> list[str]:
    """Tell repeated headers apart as pandas does: ``qx``, ``qx.1``, ``qx.2``."""
    seen: Counter[str] = Counter()
    result = []
    for header in headers:
        result.append(f"{header}.{seen[header]}" if seen[header] else header)
        seen[header] += 1
    return result


def position_of(header: Any, headers: Sequence[str]) -> list[int]:
    """Find the columns that the user means by a header."""
    found = [at for at, text in enumerate(headers) if text == tidy(header)]
    found = found or [at for at, text in enumerate(headers) if key(text) == key(header)]
    if not found:
        raise InputError(
            f"it has no column {show(header)}; it has {listing(headers, 30)}.",
            "The file's header comes first: {columns}.",
            columns={"its header": "our name"},
        )
    return found


def match_headers(
    headers: Sequence[str], synonyms: Synonyms, columns: Columns
) -> tuple[list[str | None], set[str]]:
    """Name each column, with None for one to ignore, and give the names that `columns` set.

    `columns` outranks our own name, which outranks a synonym. An outranked or unknown column
    keeps its header: beside ``origin``, a column ``state`` may well be a stratum.
    """
    meaning, apart = meanings(synonyms), numbered_apart(headers)
    names: dict[int, str | None] = {}
    for header, name in columns.items():
        if name is not None and not isinstance(name, str):
            raise InputError(f"{show(header)} is named {name!r}.", "Give a name, or None.")
        names |= dict.fromkeys(position_of(header, apart), name)
    chosen = {name for name in names.values() if name is not None}
    for own_name in (True, False):
        taken = set(names.values())
        for at, header in enumerate(headers):
            name = meaning.get(key(header))
            if name is None or at in names or (key(name) == key(header)) != own_name:
                continue
            if name not in taken:
                names[at] = name
            elif own_name:
                names[at] = None
    result = [names.get(at, header) for at, header in enumerate(headers)]
    first: dict[str, str] = {}
    for header, name in zip(apart, result, strict=True):
        if name in first:
            cause = f"the columns {show(first[name])} and {show(header)} both stand for {name!r}."
            raise InputError(
                cause, "Rename one, or ignore it with {columns}.", columns={header: None}
            )
        if name is not None:
            first[name] = header
    return result, chosen
