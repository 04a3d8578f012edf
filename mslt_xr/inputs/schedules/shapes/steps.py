"""The order in which a table's shape is looked at."""

from ...sheets.table import Table
from ..values.units import set_units_aside
from .across import melt_across
from .life_tables import name_values, ordinary_as_moves
from .matrices import melt_matrix
from .time_columns import ages_in_row_names, find_times, find_width
from .timed_states import split_timed_states


def reshape(table: Table, value: str | None, across: str | None) -> Table:
    """Bring a table into one of the layouts. `value` is the column wanted, if that is known."""
    table = name_values(find_times(set_units_aside(table)))
    matrix = melt_matrix(table, across)
    if matrix is None:
        table = name_values(melt_across(find_width(ages_in_row_names(table)), across))
    else:
        table = matrix
    return ordinary_as_moves(split_timed_states(table), value)
