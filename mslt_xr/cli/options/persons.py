"""The flags of a survey design, and of files of persons."""

from typing import Any

from .flags import flag, items, label, numbers, pair, together, years


def values_of(text: str) -> tuple[str, list[Any]]:
    """Read ``sex=F,M``, ``age=50:100`` or ``age=50:99,100+``."""
    name, typed = pair(text)
    values: list[Any] = []
    for item in items([typed]):
        try:
            values += [int(value) if value.is_integer() else value for value in numbers(item)]
        except ValueError:
            values.append(item)
    return name, values


def labels(text: str) -> list[Any]:
    return [label(item) for item in items([text])]


def column_or_number(text: str) -> Any:
    try:
        return years(text)
    except ValueError:
        return text


def _columns(text: str) -> str | list[str]:
    return items([text]) if "," in text else text


def _scale(text: str) -> Any:
    return numbers(text) if "," in text else column_or_number(text)


flags = together(
    flag("--weights", "COLUMN", "Survey weights."),
    flag("--cluster", "COLUMN", "The sampled clusters; for counts, such as year."),
    flag("--survey-strata", "COLUMN", "The strata of the sample."),
    flag("--replicate-weights", "COLUMNS", "A list, or a pattern such as 'repwt*'.", _columns),
    flag("--replicate-scale", "NAME", "jackknife, brr, bootstrap, or a number.", _scale),
    flag("--domain", "COLUMN", "Is 1 in the rows to use."),
    flag("--censored", "LABELS", "Codes for a state that is not known; empty for none.", labels),
    flag("--date-format", "FORM", "Such as %d/%m/%Y, or cmc."),
)
