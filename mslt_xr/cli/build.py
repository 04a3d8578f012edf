"""``mslt-xr build``: from a schedule or a fit to a table."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import mslt_xr as mx

from ..core.errors import InputError
from ..core.remedies import typed
from ..core.schema import CALIBRATED, NOTE, RECIPE
from .files import (
    ACCOUNT,
    ESTIMATE,
    FIT,
    TARGET,
    account_dataset,
    check_not_input,
    read_fit,
    read_target,
)
from .options import flags as shared
from .options import models, schedules
from .options.flags import flag, switch


def _share(text: str) -> tuple[int, int]:
    which, _, shares = text.partition("/")
    if not (which.isdecimal() and shares.isdecimal() and 1 <= int(which) <= int(shares)):
        raise ValueError(f"{text!r} is not K/N with K from 1 to N, such as 3/8")
    return int(which), int(shares)


@click.command()
@shared.source
@shared.output("The netCDF file to write, or with --parts the folder.")
@models.flags
@flag("--draws", "N", "Draw a fit or counts, for intervals.", click.IntRange(min=2))
@flag("--seed", "S", "Makes the draws repeatable.", click.IntRange(min=0))
@shared.target
@schedules.flags
@shared.compression
@flag("--dtype", "NAME", "float64 (the default) or float32.", default="float64")
@switch("--parts", "Write a folder of parts, or finish one.")
@flag("--share", "K/N", "Write only share K of N of the parts.", _share)
@flag("--workers", "N", "Start this many local processes.", click.IntRange(min=1))
@flag("--scheduler", "ADDRESS", "Use a running dask cluster.")
def build(source: Path, output: Path, **flags: Any) -> None:
    """Build a table from rates, probabilities, counts or a fit.

    For a file of rates, use --model continuous_time unless you need to match a published method.
    """
    from ..archive.writing import check_output, save_with
    from .cluster import connect

    storage = shared.take(flags, "compression", "dtype", "parts", "share")
    cluster = connect(flags.pop("workers"), flags.pop("scheduler"))
    if not _keeps_its_input(source, output, flags):
        check_not_input(source, output)
    check_output(output, storage["parts"])
    if flags["draws"] is None and flags["seed"] is not None:
        raise InputError("A seed is for draws.", "Add {draws}, or leave out {seed}.", draws="N")
    if flags["draws"] and flags["seed"] is None and storage["parts"]:
        raise InputError("Every run on a folder must make the same draws.", "Add {seed}.", seed="S")

    official = flags.pop("target")
    table, attached = _table(source, flags, official and read_target(official, output))
    with cluster:
        outcome = save_with(table, attached, output, **storage)
    if outcome is not None:
        kept = f"; {outcome.kept:,} had been written before" if outcome.kept else ""
        click.echo(f"Wrote {outcome.written:,} of the {outcome.total:,} parts of {output}{kept}")
    if "share" in storage:
        click.echo(f"When all shares have run: mslt-xr show {typed(output)}")
    else:
        print_expectancies(output)


def _table(source: Path, flags: dict[str, Any], target: Any) -> tuple[Any, dict[str, Any]]:
    """Read the input and say what it holds. Gives the lazy table, and what to store beside it."""
    draws, seed = flags.pop("draws"), flags.pop("seed")
    read = schedules.read(source, flags, lazily=draws is None)
    said = schedules.meaning(flags)
    schedule = schedules.restate(read, said)
    fit, attached = read_fit(source)
    account = _account(schedule, flags["open_ended"])
    click.echo(f"{account}\n")

    is_counts = "events" in getattr(schedule, "data_vars", ())
    if click.get_current_context().get_parameter_source("model") == ParameterSource.DEFAULT:
        flags["model"] = _default_model(attached, is_drawn=draws is not None)
        if target is not None and getattr(schedule, "name", "") != "probability":
            flags["model"] = "continuous_time"
    attached.setdefault(ACCOUNT, account_dataset(account))
    missing: Any = "zero" if flags.pop("missing") == "zero" else "error"
    convert = flags.pop("to_rates") or (is_counts and flags["model"] != "birth_death")
    model = models.chosen_model(flags, schedule.indexes["origin"].tolist())

    if target is not None:
        model, attached[TARGET] = _calibrating(model, target), target

    def table_of(data: Any, **changes: Any) -> Any:
        return model(mx.to_rates(data, missing=missing) if convert else data, **changes)

    if draws is None:
        return table_of(schedule), attached
    if fit is None and not is_counts:
        raise InputError(
            f"{source} holds a schedule, which does not say how uncertain it is.",
            "{draws} needs a fit or counts. Make a fit with {fit_rates()}, or leave it out.",
        )
    attached[ESTIMATE] = table_of(schedule, chunks="auto")
    if fit is not None:
        return table_of(schedules.restate(mx.draw(fit, draws, seed=seed), said)), attached
    drawn = mx.draw(_with_empty_cells(schedule, missing), draws, seed=seed)
    return model(drawn), attached


def _calibrating(model: Any, target: Any) -> Any:
    """Make a model calibrate its schedule first, for the people of its own radix."""
    start = {name: model.keywords[name] for name in ("radix", "preserve") if name in model.keywords}

    def table_of(data: Any, **changes: Any) -> Any:
        # The radix is of the youngest entry age, so the calibration starts there.
        ends = mx.as_schedule(data, open_ended=model.keywords.get("open_ended"))
        data = ends.sel(age=slice(min(model.keywords.get("entry_age", [0])), None))
        return model(mx.calibrate(data, target, **start), **changes).assign_attrs(
            {NOTE: CALIBRATED}
        )

    return table_of


def _account(schedule: Any, open_ended: bool | None) -> Any:
    """Say what was read, with the last age as --open-ended or --closed makes it."""
    account = mx.summary(schedule)
    if open_ended is not None:
        ended = mx.summary(mx.as_schedule(schedule, open_ended=open_ended))
        account.sections[0].facts.update(ended.sections[0].facts)
    return account


def _default_model(attached: dict[str, Any], is_drawn: bool) -> str:
    """Choose the exact model, except for input whose numbers semi_markov has to keep."""
    fit = attached.get(FIT)
    if fit is None:
        return "continuous_time" if is_drawn else "semi_markov"
    is_exact = is_drawn or ACCOUNT in attached or fit.attrs.get("fitter") == "fit_visits"
    return "continuous_time" if is_exact and "rate" in fit else "semi_markov"


def _with_empty_cells(counts: Any, missing: str) -> Any:
    """Where cells with no exposure are to have no moves, see that their draws have none."""
    if missing != "zero":
        return counts
    exposure = counts["exposure"]
    return counts.assign(
        events=counts["events"].fillna(0), exposure=exposure.where(exposure > 0, 1)
    )


def _keeps_its_input(source: Path, output: Path, flags: dict[str, Any]) -> bool:
    """Tell whether the input is a table that is built again in place, from all of its schedule."""
    changes = (
        "column",
        "per",
        "open_years",
        "absorbing",
        "to_rates",
        "draws",
        "target",
        "covers",
        "kind",
    )
    if not (source.is_file() and output.is_file() and source.samefile(output)):
        return False
    if flags["missing"] != "error" or any(flags[name] for name in changes):
        return False
    try:
        with mx.load(source) as table:
            recipe = table.encoding.get(RECIPE)
    except InputError:
        return False
    is_plain = recipe is not None and set(recipe.data_vars) <= {"rate", "probability", "radix"}
    return is_plain and not read_fit(source)[1]


def print_expectancies(output: Path) -> None:
    """Say what was written, from the file itself."""
    from ..archive.reading import load_attached
    from ..present.summary import expectancies

    with mx.load(output) as saved:
        text = expectancies(saved, load_attached(output).get(ESTIMATE))
        click.echo(f"Wrote {output} ({saved.attrs['model']})\n\n{text}")
