"""Calling the model that the flags ask for."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import click

import mslt_xr as mx

from ...core.errors import InputError, check_choice, listing
from ...core.remedies import Option
from ...core.schema import MODELS
from ..messages import in_command
from .flags import flag, items, label, numbers, pair, switch, together, years
from .selection import find_label

flags = together(
    click.option(
        "--model",
        type=lambda text: text.replace("-", "_"),
        default="semi_markov",
        metavar="NAME",
        help="continuous_time is exact, for risks by age and time in state. It is the default for "
        "rates from mslt-xr fit, and with --draws. The published methods are markov, semi_markov "
        "(the default otherwise), duration_dependent and birth_death. ordinary_table is for one "
        "live state.",
    ),
    flag("--tolerance", "ERROR", "The error that continuous_time allows.", float),
    switch("--cohort", "Build the population-based table of --radix."),
    switch("--by-time-in-state", "Split a --cohort by time in state."),
    flag("--method", "NAME", "exponential (the default), linear or independent."),
    flag("--entry-age", "AGES", "Such as 20,30. By default all.", multiple=True),
    flag("--variables", "NAMES", "Such as P,e. By default all.", multiple=True),
    flag("--step", "YEARS", "The table's step, such as 1/12.", years),
    flag("--radix", "[STATE=]N", "A bare N is for each state.", multiple=True),
    switch("--open-ended/--closed", "The last age. By default as labelled.", default=None),
    flag("--time-in-state", "YEARS", "Already spent at the start.", years),
    flag("--preserve", "FROM TO", "Keeps the clock.", nargs=2, multiple=True),
    flag("--first-spell", "NAME", "exact (the default) or category."),
    flag("--rates-by", "NAME", "square (the default) or category."),
    flag("--open-clock", "NAME", "stopped (the default) or running."),
    flag("--ax", "[AGE=]VALUE", "a(x), for ordinary_table.", multiple=True),
    flag("--infant", "NAME", "ordinary_table's rule for a(0)."),
    flag("--infant-sex", "[LABEL=]SEX", "female, male or both, for it.", multiple=True),
    flag("--chunks", "NAME=SIZE", "By default auto.", pair, multiple=True),
)


def chosen_model(flags: dict[str, Any], live: list[Any]) -> Callable[..., Any]:
    """Give the call that makes a lazy table of a schedule with these `live` states."""
    model, as_cohort = flags.pop("model"), flags.pop("cohort")
    check_choice(
        "model", model, MODELS if as_cohort else [*MODELS, "birth_death", "ordinary_table"]
    )
    options = _options(flags, live)
    function = getattr(mx, model)
    taken = set(inspect.signature(function).parameters)
    if as_cohort:
        taken = taken - {"variables"} | {"by_time_in_state"}
    if unused := sorted(options.keys() - taken):
        chosen = f"a cohort of {model}" if as_cohort else model
        raise InputError(
            f"{in_command(Option(unused[0]))} does not apply to {chosen}.",
            "Leave it out, or choose {continuous_time()}."
            if unused[0] == "tolerance"
            else "Leave it out, or choose another {model} or {cohort}.",
        )
    if (as_cohort or model == "birth_death") and "radix" not in options:
        raise InputError("Who starts where?", "Give {radix} for each state.", radix={"STATE": "N"})
    return partial(mx.cohort, model=model, **options) if as_cohort else partial(function, **options)


def _one_or_by_label(texts: tuple[str, ...]) -> Any:
    """Read a flag that holds one value for all, or is repeated as ``LABEL=VALUE``."""
    if not texts:
        return None
    if all("=" in text for text in texts):
        return {label(name): label(value) for name, value in map(pair, texts)}
    if len(texts) > 1:
        raise InputError(
            f"{listing(texts)} are several.", "Give one value, or LABEL=VALUE for each."
        )
    return label(texts[0])


def _options(flags: dict[str, Any], live: list[Any]) -> dict[str, Any]:
    def state(text: str) -> Any:
        return live[find_label(text, live, "live state")]

    options = dict(flags)
    try:
        sizes = [text.rpartition("=") for text in flags["radix"]]
        radix = {state(name) if name else None: years(size) for name, _, size in sizes}
        options["entry_age"] = numbers(",".join(flags["entry_age"]))
        options["chunks"] = {dim: int(size) for dim, size in flags["chunks"]} or "auto"
    except ValueError as error:
        raise InputError(str(error)) from error
    options["radix"] = radix[None] if [*radix] == [None] else radix or None
    options["ax"] = _one_or_by_label(flags["ax"])
    options["sex"] = _one_or_by_label(options.pop("infant_sex"))
    options["variables"] = items(flags["variables"])
    options["preserve"] = [(state(a), state(b)) for a, b in flags["preserve"]]
    options["by_time_in_state"] = flags["by_time_in_state"] or None
    return {name: value for name, value in options.items() if value not in (None, [])}
