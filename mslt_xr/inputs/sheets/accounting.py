"""One account for all readers: how a table was understood, and what of it was left over."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from ...core.errors import InputError, listing
from ...core.remedies import Remedy
from .cells import Table
from .file_formats import placed
from .find_table import is_figure
from .parse_cells import is_typed
from .units import mentions, unit_in, without_unit

#: A column with more labels than this names no unit.
_MOST_UNITS = 20


@contextmanager
def showing_layout(table: Table, way: Remedy | str = "") -> Iterator[None]:
    """Add the layout that was found, and the `way` to state another, to any refusal."""
    try:
        with placed(table.name):
            yield
    except InputError as error:
        remedy = Remedy("{}\nThe layout found: {}. {}", error.remedy, _layout(table), way)
        raise InputError(error.cause, remedy, place=error.place) from None


def _layout(table: Table) -> str:
    facts = []
    if table.extent:
        facts.append("header on {} {}, data from {} to {}".format(table.unit, *table.extent))
    by_role: dict[str | None, list[str]] = {}
    for header, use in table.uses.items():
        if not header.startswith("("):
            by_role.setdefault(table.roles.get(header, use), []).append(header)
    for role, headers in by_role.items():
        shown = listing(headers, 5)
        facts.append(f"{shown} as {role}" if role else f"no role for {shown}")
    return "; ".join(facts)


def report_units(
    table: Table,
    heeded: Collection[str | float],
    way: Remedy | str,
    columns: Collection[str] | None = None,
) -> None:
    """Warn of each word that may be a unit or a scale, unless its meaning has been `heeded`.

    The words are looked for in the title, the notes, the labels of unused columns and the headers
    of used ones, or else of the ages and `columns`, apart from their own units. Meanings are the
    keys of `mentions`, such as 1000 and "days".
    """
    texts = {"its title": table.title, "a note": table.notes}
    unused = table.unused()
    for name in unused:
        if not is_typed(table.cells[name]):
            labels = map(str, table.cells[name].dropna().unique()[:_MOST_UNITS])
            words = [label for label in labels if not is_figure(label)]
            texts[f"the column {table.shown(name)}"] = "; ".join(words)
    for name in table.headers if columns is None else {"age", "entry_age"} & {*table.cells}:
        if name not in unused and (columns is not None or name not in table.chosen):
            texts[f"the header {table.shown(name)}"] = table.headers[name]
    left = {
        where: [word for meaning, word in mentions(text).items() if meaning not in heeded]
        for where, text in texts.items()
    }
    for name in columns or ():
        if (header := table.headers[name]) not in table.units:
            said, known = mentions(header), unit_in(header).meanings
            if any(unit_in(header)):
                said = mentions(without_unit(header))
            left[f"the header {table.shown(name)}"] = [said[at] for at in said.keys() - known]
    for where, words in left.items():
        if words:
            table.warn(f"{where} says {listing(words)}, which the numbers do not allow for.", way)
