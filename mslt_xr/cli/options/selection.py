"""Finding the labels that were typed as text, whatever their own type."""

from collections.abc import Iterable
from typing import Any

from ...core.errors import InputError, check_choice, show
from ...core.schema import SCHEDULE_DIMS
from .flags import label

Pairs = Iterable[tuple[str, str]]


def select(table: Any, selection: Pairs) -> Any:
    """Keep the labels typed as ``(dimension, label)``. A dimension with one label is dropped."""
    for dim in dict(selection):
        check_choice("dimension to select:", dim, list(table.dims))
        labels = table[dim].values
        found = [find_label(text, labels, dim) for name, text in selection if name == dim]
        table = table.isel({dim: found if len(found) > 1 or dim in SCHEDULE_DIMS else found[0]})
    return table


def find_label(text: str, labels: Any, what: str) -> int:
    """Give the position of a label."""
    for at, known in enumerate(labels):
        if text in (str(known), show(known)):
            return at
    check_choice(what, text, [known if isinstance(known, str) else show(known) for known in labels])
    raise InputError(f"Unknown {what} {show(text)}.")


def words_for(data: Any, typed: Pairs) -> dict[Any, str]:
    """Turn the values of ``--label`` into the mapping that figures and tables take.

    A bare number names a state. It names a stratum's label only if no state is called that.
    """
    ends = [dim for dim in ("origin", "destination", "state") if dim in data.coords]
    states = {str(state) for dim in ends for state in data[dim].values.ravel()}
    words: dict[Any, str] = {}
    for name, text in typed:
        dim, _, own = name.partition(":")
        if own and dim in data.dims:
            labels = data.indexes[dim].tolist()
            words[dim, labels[find_label(own, data[dim].values, dim)]] = text
        elif name in states and label(name) != name:
            words |= {(end, key): text for end in ends for key in (name, label(name))}
        else:
            words[name] = words[label(name)] = text
    return words
