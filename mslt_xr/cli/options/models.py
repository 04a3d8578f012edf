"""Calling the model that the flags ask for."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import click

import mslt_xr as mx

from ...core.errors import InputError, check_choice, listing
from ...core.schema import MODELS
from .flags import items, label, numbers, pair, together, years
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
    click.option("--tolerance", type=float, help="The error that continuous_time allows."),
    click.option("--cohort", is_flag=True, help="Build the population-based table of --radix."),
    click.option("--by-time-in-state", is_flag=True, help="Split a --cohort by time in state."),
    click.option(
        "--method", metavar="NAME", help="exponential (the default), linear or independent."
    ),
    click.option(
        "--entry-age", multiple=True, metavar="AGES", help="Such as 20,30. By default all."
    ),
    click.option(
        "--variables", multiple=True, metavar="NAMES", help="Such as P,e. By default all."
    ),
    click.option("--step", type=years, metavar="YEARS", help="The table's step, such as 1/12."),
    click.option("--radix", multiple=True, metavar="[STATE=]N", help="A bare N is for each state."),
    click.option(
        "--open-ended/--closed", default=None, help="The last age. By default as labelled."
    ),
    click.option(
        "--time-in-state", type=years, metavar="YEARS", help="Already spent at the start."
    ),
    click.option("--preserve", nargs=2, multiple=True, metavar="FROM TO", help="Keeps the clock."),
    click.option("--first-spell", metavar="NAME", help="exact (the default) or category."),
    click.option("--rates-by", metavar="NAME", help="square (the default) or category."),
    click.option("--open-clock", metavar="NAME", help="stopped (the default) or running."),
    click.option("--ax", multiple=True, metavar="[AGE=]VALUE", help="a(x), for ordinary_table."),
    click.option("--infant", metavar="NAME", help="ordinary_table's rule for a(0)."),
    click.option(
        "--infant-sex", multiple=True, metavar="[LABEL=]SEX", help="female, male or both, for it."
    ),
    click.option(
        "--chunks", type=pair, multiple=True, metavar="NAME=SIZE", help="By default auto."
    ),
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
    for name in sorted(options.keys() - taken):
        other = "--model continuous_time" if name == "tolerance" else "another --model or --cohort"
        flag = "infant-sex" if name == "sex" else name.replace("_", "-")
        raise InputError(
            f"--{flag} does not apply to {'a cohort of ' * as_cohort}{model}. "
            f"Leave it out, or choose {other}."
        )
    if (as_cohort or model == "birth_death") and "radix" not in options:
        raise InputError("Say who starts where, with --radix STATE=N for each state.")
    return partial(mx.cohort, model=model, **options) if as_cohort else partial(function, **options)


def _one_or_by_label(texts: tuple[str, ...]) -> Any:
    """Read a flag that holds one value for all, or is repeated as ``LABEL=VALUE``."""
    if not texts:
        return None
    if all("=" in text for text in texts):
        return {label(name): label(value) for name, value in map(pair, texts)}
    if len(texts) > 1:
        raise InputError(f"Give one value, or LABEL=VALUE for each, unlike {listing(texts)}.")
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
