"""The four models with each of their options, and what is read off their tables."""

from functools import partial

import xarray as xr

import mslt_xr as mx

from .invented import SCHEDULES, counts

METHODS = {
    "semi_markov": ["exponential", "linear", "independent"],
    "duration_dependent": ["exponential", "linear"],
    "markov": ["exponential", "linear"],
}
SHARED_OPTIONS = {
    "step": {"step": 0.5, "entry_age": [60, 61.5]},
    "time_in_state": {"time_in_state": 1},
    "opened": {"open_ended": True},
    "variables": {"variables": ["e", "A"], "entry_age": 61},
    "e alone": {"variables": ["e"]},
    "radix by origin": {"radix": {"well": 700, "ill": 200, "frail": 100}, "variables": ["l", "L"]},
    "chunks": {"chunks": {"entry_age": 3}},
}
KEEP = [("ill", "frail"), ("frail", "ill")]
CLOCK_OPTIONS = {
    "preserve": {"preserve": KEEP},
    "preserve and time_in_state": {"preserve": KEEP[:1], "time_in_state": 1},
    "first_spell": {"first_spell": "category"},
    "rates_by": {"rates_by": "category"},
    "stopped clock": {"open_ended": True, "open_clock": "stopped"},
    "running clock": {"open_ended": True, "open_clock": "running"},
    "running clock and preserve": {"open_ended": True, "open_clock": "running", "preserve": KEEP},
    "as DDMSLT": {"method": "linear", "first_spell": "category", "preserve": KEEP},
}


def suits(model, schedule):
    return model != "markov" or "duration" not in schedule.dims


def table(model, label, **options):
    return getattr(mx, model)(SCHEDULES[label], **options)


def tables():
    found = {}
    for model, methods in METHODS.items():
        for label, schedule in SCHEDULES.items():
            if not suits(model, schedule):
                continue
            found[f"{model}, {label}"] = partial(table, model, label)
            for method in methods[1:] if schedule.name == "rate" else []:
                found[f"{model}, {label}, {method}"] = partial(table, model, label, method=method)
        label = "rates by age" if model == "markov" else "rates by duration"
        for name, options in SHARED_OPTIONS.items():
            found[f"{model}, {name}"] = partial(table, model, label, **options)
        found[f"{model}, closed"] = partial(table, model, "open rates by age", open_ended=False)
        found[f"{model}, counts"] = partial(from_counts, model)
    for name, options in CLOCK_OPTIONS.items():
        found[name] = partial(table, "duration_dependent", "rates by duration", **options)
    found["preserve, probabilities"] = partial(
        table, "duration_dependent", "probabilities by duration", preserve=KEEP
    )
    found["preserve, select"] = partial(table, "duration_dependent", "select rates", preserve=KEEP)
    return found


def from_counts(model):
    radix = xr.DataArray([[90, 10], [80, 20]], {"sex": ["F", "M"], "origin": ["well", "ill"]})
    return getattr(mx, model)(counts(), entry_age=60, radix=radix)


def read_off(measure, model, label, method, /, **options):
    return measure(table(model, label, method=method), **options)


def stay_probability(built):
    return mx.length_of_stay(built).stay_probability


def measures_of_tables():
    found = {}
    for model, methods in METHODS.items():
        by = "age" if model == "markov" else "duration"
        for label in [f"rates by {by}", f"probabilities by {by}", "unequal ages"]:
            for method in methods[:1] if "probabilities" in label else methods:
                of = (model, label, method)
                name = ", ".join(of)
                exact = method == "exponential" and "probabilities" not in label
                stay = stay_probability if exact else mx.length_of_stay
                found[f"length_of_stay, {name}"] = partial(read_off, stay, *of)
                found[f"visits, {name}"] = partial(read_off, mx.visits, *of)
        of = (model, f"open rates by {by}", "exponential")
        found[f"expectancy, {model}"] = partial(read_off, mx.expectancy, *of, start_age=61)
        found[f"expectancy to 62, {model}"] = partial(read_off, mx.expectancy, *of, end_age=62)
        found[f"life_table, {model}"] = partial(read_off, mx.life_table, *of)
    rajulton = ("semi_markov", "rates by duration", "independent")
    found["lower_sum"] = partial(read_off, mx.length_of_stay, *rajulton, method="lower_sum")
    return found


def birth_death(label="rates by age", **options):
    return table("birth_death", label, radix={"well": 70, "ill": 20, "frail": 10}, **options)


def example(model, name, **options):
    return getattr(mx, model)(mx.example(name), variables=["P", "e"], **options)


def saved():
    mx.save(table("duration_dependent", "strata and causes", method="linear"), "table.nc")
    return "table.nc"


def loaded():
    with mx.load(saved()) as archive:
        return archive.compute()


def programs():
    others = {
        "birth_death": birth_death,
        "birth_death, step": partial(birth_death, step=0.5, entry_age=61),
        "birth_death, open": partial(birth_death, "open rates by age"),
        "birth_death, counts": lambda: mx.birth_death(counts(), radix=1000),
        "birth_death, life_table": lambda: mx.life_table(birth_death()),
        "survivor_distribution": lambda: mx.survivor_distribution(
            birth_death().sel(age=62, state="ill"), survivors=range(60)
        ),
        "belgium": partial(example, "semi_markov", "belgium_1970", entry_age=20),
        "palloni": partial(example, "markov", "palloni", entry_age=0, method="linear"),
        "illness": partial(example, "duration_dependent", "illness", entry_age=50),
        "save and load": loaded,
        "rebuild": lambda: mx.rebuild(saved()).compute(),
        "rebuild, step": lambda: mx.rebuild(saved(), step=0.5, variables=["e"]).compute(),
    }
    return tables() | measures_of_tables() | others
