"""A paper's table of the sample: persons, visits, moves, deaths and weighted shares."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..fitting.people import People, first_seen, has_live_state, read_rows
from ..fitting.survey.design import design_options
from ..inputs.histories.episodes import BIRTH, COLUMNS
from ..inputs.histories.person_columns import column, encode, listed
from ..inputs.sheets.file_formats import Source
from ..inputs.sheets.headers import Columns
from ..inputs.state_labels import means_death
from ..plot.parts.words import Labels, Words, capital

#: A column of numbers with more values than this gets a mean, and not shares.
_MOST_NUMBERS = 6
#: A column of words with more labels than this is described only if it is asked for.
_MOST_WORDS = 20

#: A row's two labels, and its cell for each group.
Row = tuple[tuple[str, str], list[str]]


def describe(
    panel: Source,
    *,
    by: str | Sequence[str] = (),
    covariates: Sequence[str] | None = None,
    labels: Labels = None,
    weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: str | float | Sequence[float] | None = None,
    domain: str | None = None,
    censored: Any = None,
    columns: Columns | None = None,
    unit: str | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Tabulate a sample as a paper's first table does.

    Parameters
    ----------
    panel : path, buffer or pandas.DataFrame
        As for `fit_visits`, or the histories that `read_histories` gives.
    by : str or sequence of str, optional
        Columns whose groups each get a column, beside one for all.
    covariates : sequence of str, optional
        The columns to describe, at each person's first row with a live state. By default all but
        those of the design, and those with a word for nearly everybody.
    labels : mapping, optional
        As for `expectancy_table`.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The survey design, as for the fit. Shares and means are weighted, and counts are not.
    censored, columns, unit, date_format, sheet, decimal, encoding : optional
        As in `fit_visits`.

    Returns
    -------
    pandas.DataFrame
        Text, for `export`: persons, visits, years of follow-up, each kind of move and the deaths;
        then the age, the state and the covariates at entry, as a mean with its standard deviation
        or as counts with percentages. ``attrs["caption"]`` says so.

    Examples
    --------
    >>> sample = mx.describe(mx.example("survey"), by="sex", weights="weight")
    >>> list(sample.columns)
    ['female', 'male', 'All']
    """
    options, words = dict(locals()), Words(labels=labels)
    reading = ("censored", "columns", "unit", "date_format", "sheet", "decimal", "encoding")
    rows = read_rows(panel, **{name: options[name] for name in reading})
    if not {"id", "age", "state"} <= set(rows.columns):
        raise InputError(
            "A sample to describe needs an id, an age and a state.", "Name them with {columns}."
        )
    people = first_seen(rows, has_live_state(rows), options)
    groups = _groups(people, listed(by), words)
    if covariates is None:
        design = [name for own in design_options(options).values() for name in listed(own)]
        design += [] if people.design.replicates is None else people.design.replicates.names
        known = {
            str(name).casefold() for name in (*design, *listed(by), *COLUMNS, BIRTH, "age", "state")
        }
        others = [name for name in rows.columns if str(name).casefold() not in known]
        covariates = [
            n for n in others if rows[n].dtype.kind in "fiub" or rows[n].nunique() <= _MOST_WORDS
        ]
    members = list(groups.values())
    found = list(_follow_up(people, members, words))
    for name in ("age", "state", *listed(covariates)):
        found += _at_entry(people, name, members, words)
    index = pd.MultiIndex.from_tuples([names for names, _ in found], names=[None, None])
    frame = pd.DataFrame([cells for _, cells in found], index, list(groups))
    caption = "The sample. At entry: the mean (standard deviation), or the number (percentage)."
    frame.attrs["caption"] = caption + " Means and percentages are weighted." * (
        weights is not None
    )
    return frame


def _groups(people: People, by: list[Any], words: Words) -> dict[str, np.ndarray]:
    """Mark the people of each column."""
    groups = {}
    if by:
        frame = pd.DataFrame({name: people.covariate(name) for name in by})
        for found, own in frame.groupby(by, observed=True):
            names = [words.label(name, label) for name, label in zip(by, found, strict=True)]
            names = [
                f"{words.name(n)} {own}" if own[:1].isdigit() else own
                for n, own in zip(by, names, strict=True)
            ]
            groups[", ".join(names)] = frame.index.isin(own.index)
    everybody = words.text("All")
    return groups | {
        f"({everybody})" if everybody in groups else everybody: np.ones(len(people.first), bool)
    }


def _follow_up(people: People, groups: list[np.ndarray], words: Words) -> Iterator[Row]:
    """Count what is seen of the people, from the row that each starts on."""
    rows, is_episodes = people.rows, set(COLUMNS) <= set(people.rows.columns)
    whose = pd.Index(people.person[people.first]).get_indexer(people.person)
    used = (
        (whose >= 0)
        & (np.arange(len(rows)) >= people.first[whose])
        & rows["state"].notna().to_numpy()
    )
    rows, whose = rows[used], whose[used]
    if is_episodes:
        years, ends = rows["end_age"] - rows["start_age"], rows["destination"]
        moves = pd.DataFrame({"from": rows["state"], "to": ends, "whose": whose}).astype(
            {"from": object, "to": object}
        )
    else:
        years = rows["age"].groupby(whose).diff().fillna(0)
        known = has_live_state(rows) | rows["state"].astype(object).map(means_death).to_numpy(bool)
        states = rows["state"].astype(object)[known]
        moves = pd.DataFrame(
            {"from": states.groupby(whose[known]).shift(), "to": states, "whose": whose[known]}
        )
    moves = moves.dropna().query("`from` != to")

    def total(name: str, part: str, owners: Any, values: Any = 1) -> Row:
        sums = [np.sum(group[np.asarray(owners, int)] * values) for group in groups]
        return (words.text(name), part), [f"{own:,.0f}" for own in sums]

    yield total("Persons", "", np.arange(len(people.first)))
    yield (
        total("Episodes", "", whose)
        if is_episodes
        else total("Visits", "", whose[has_live_state(rows)])
    )
    yield total("Years of follow-up", "", whose, years.to_numpy())
    name = "Moves" if is_episodes else "Changes seen"
    deaths = moves["to"].map(means_death).astype(bool)
    states = encode(rows["state"])[1]
    found = dict(list(moves.groupby(["from", "to"], sort=False)))
    for move in sorted(found, key=lambda move: (means_death(move[1]), states.index(move[0]))):
        yield total(name, words.move(move[0], move[1], " to "), found[move]["whose"])
    if deaths.any():
        yield total("Deaths", "", moves["whose"][deaths])


def _at_entry(people: People, name: Any, groups: list[np.ndarray], words: Words) -> Iterator[Row]:
    cells, weight = people.cells(name), people.weight
    title = words.given_name(name) or capital(words.name(column(people.rows, name).name))
    title += " at entry" * (name in ("age", "state") and not words.given_name(name))
    codes, found = encode(cells)
    known = [group & (codes >= 0) for group in groups]
    if (
        cells.dtype.kind in "fiu"
        and (len(found) > _MOST_NUMBERS or name == "age")
        and name != "state"
    ):
        yield (title, ""), [_mean(cells.to_numpy(float)[own], weight[own]) for own in known]
    else:
        for code, label in enumerate(found):
            shares = [(own & (codes == code), weight[own].sum()) for own in known]
            texts = [
                f"{has.sum():,} ({weight[has].sum() / every:.1%})" if every else ""
                for has, every in shares
            ]
            yield (title, words.label(name, label)), texts
    if (codes < 0).any():
        yield (
            (title, words.text("missing")),
            [f"{(group & (codes < 0)).sum():,}" for group in groups],
        )


def _mean(values: np.ndarray, weights: np.ndarray) -> str:
    if len(values) < 2:
        return f"{values[0]:.1f}" if len(values) else ""
    mean = np.average(values, weights=weights)
    spread = np.sqrt(
        np.average((values - mean) ** 2, weights=weights) * len(values) / (len(values) - 1)
    )
    places = 1 if spread >= 1 or not spread else 1 - int(np.floor(np.log10(spread)))
    return f"{mean:z,.{places}f} ({spread:,.{places}f})"
