"""Every figure, from invented rates with any number of states."""

import numpy as np
import xarray as xr

import mslt_xr as mx
from tests.support import random_rates

AWKWARD = ["_hidden", "$5 to $10", "living with a partner, never married, in the parental home"]


def invented(states, awkward, **strata):
    rates = random_rates(ages=12, live=states - 1, scale=0.5 / states, **strata)
    if not awkward:
        return rates
    names = [*AWKWARD[::-1], *(f"a rather long name of state_{n}" for n in range(6))][:states]
    labels = {
        dim: [f"$a_{n}$ region with a very long name" for n in range(size)]
        for dim, size in strata.items()
    }
    return rates.assign_coords(origin=names[:-1], destination=names, **labels)


def counts_from(rates, exposure=100):
    events = rates.copy(data=np.random.default_rng(0).poisson(exposure * rates))
    years = xr.full_like(rates.isel(destination=0, drop=True), exposure)
    return xr.Dataset({"events": events, "exposure": years})


def gallery(states, awkward, **strata):
    """Give each figure's name, and a function from the options to its axes."""
    rates = invented(states, awkward, **strata)
    move = {"origin": rates.origin.values[0], "destination": rates.destination.values[-1]}
    table = mx.semi_markov(rates).sel(origin=move["origin"])
    some = table.sel(entry_age=[20, 24, 28])
    draws = xr.concat([table.e * factor for factor in (0.9, 1, 1.1)], "draw")
    parts = mx.decompose(
        rates, rates.roll(age=1) * 1.05, origin=move["origin"], model="semi_markov"
    )
    plot = mx.plot
    counts = counts_from(rates)
    group = {"education": [AWKWARD[2].upper(), "$x^$"]}
    grouped = draws.sel(entry_age=20) * xr.DataArray([1, 0.8], group)
    trend = grouped * xr.DataArray(np.linspace(1, 1.1, 21), {"year": np.arange(2000, 2021)})
    words = {"title": AWKWARD[2] * 3, "xlabel": AWKWARD[2] * 2, "ylabel": AWKWARD[2].upper()}
    return {
        "occupancy": lambda **o: plot.occupancy(table.sel(entry_age=20), **o),
        "curves": lambda **o: plot.curves(some, **o),
        "passage": lambda **o: plot.curves(some, "A", along="duration", **o),
        "hernes": lambda **o: plot.hernes(mx.fit_hernes(table.sel(entry_age=[20, 25, 30])), **o),
        "schedule": lambda **o: plot.lexis(rates.sel(move), **o),
        "surface": lambda **o: plot.lexis(table.isel(destination=-1), "A", **o),
        "expectancy": lambda **o: plot.expectancy(draws, **o),
        "bars": lambda **o: plot.expectancy(draws.sel(entry_age=20), **o),
        "moves": lambda **o: plot.decomposition(parts, **o),
        "ages": lambda **o: plot.decomposition(parts, along="age", **o),
        "diagram": lambda **o: plot.diagram(rates, **o),
        "arrows": lambda **o: plot.diagram(counts.isel(origin=slice(4)), arrows="rates", **o),
        "trend": lambda **o: plot.expectancy(trend, along="year", group="education", **words, **o),
        "columns": lambda **o: plot.expectancy(grouped, along="education", **o),
        "stacked": lambda **o: plot.expectancy(grouped, group="education", stacked=True, **o),
        "rates": lambda **o: plot.rates(rates.isel(origin=[0], destination=[1]), counts, **o),
    }
