"""What a header says: its words, a life table's symbol, a unit of time."""

import re

from ..sheets.headers import words_of
from ..sheets.table import Table
from ..sheets.units import time_units

_DURATION = re.compile(
    r"\b(dur|durations?|tenure|since|elapsed|sojourn|(time|years|months|weeks|days) in"
    r"|(policy|select|claim|spell) (years?|months?|weeks?)|length of (stay|spell))\b"
)
# mx, nqx, 5Lx, q_x and q(x,n), alone or after a description. Only L and l differ by case.
_SYMBOL = re.compile(r"(?:.* \(?)?[n0-9]?_?([mqpalLdTeMQ])_?(?:x|\(x(?:, ?n)?\))\)?")
_REMARKS = re.compile(
    r"(.*_)?(se|sd|std|stderr|std_err(or)?|standard_error|variance|ci|lcl|ucl|lower|upper"
    r"|(foot)?notes?|comments?|remarks?|sources?|flags?)|(se|sd|ci|conf|lower|upper)[_0-9].*"
)
AGE_WORDS = {"age", "ages", "âge", "âges", "alter", "edad", "idade", "età", "leeftijd"}
#: Headers that always name a stratum.
STRATA = {"sex", "gender", "region", "country", "area", "year", "period", "cohort", "education",
          "race", "ethnicity", "group", "stratum", "scenario", "draw"}  # fmt: skip


def words(header: str) -> list[str]:
    """Split ``AgeGrp_start`` into age, grp and start."""
    return re.findall(r"[^\d ]+", words_of(header))


def time_unit(text: str) -> str | None:
    """Give the unit of time that a header or a label names, if it names just one."""
    units = time_units(words_of(text))
    return next(iter(units)) if len(units) == 1 else None


def names_duration(header: str) -> bool:
    """Tell whether a header speaks of the time spent in a state."""
    return bool(_DURATION.search(" ".join(words(header))))


def symbol(header: str, bare: bool = False) -> str | None:
    """Give the letter of a life table's column. With `bare`, the letter alone is enough."""
    if found := _SYMBOL.fullmatch(header):
        return found[1].lower() if found[1] in "MQ" else found[1]
    return header if bare and header in set("mqpalLdTe") else None


def is_remark(header: str) -> bool:
    """Tell the header of a standard error, a bound, a note or a flag."""
    return bool(_REMARKS.fullmatch(re.sub(r"\W+", "_", header.casefold()).strip("_")))


def spare(table: Table) -> list[str]:
    """Name the columns that have no meaning yet and are no remarks."""
    taken = table.known | table.chosen
    return [name for name in table.cells.columns if name not in taken and not is_remark(name)]
