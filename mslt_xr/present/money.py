"""Tables of a valued portfolio, and of a cost-effectiveness study."""

from typing import Any

import pandas as pd
import xarray as xr

from ..fitting.intervals import DRAW
from ..measures.cost_effectiveness import STRATEGY, WILLINGNESS


def is_about_money(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and ("cash_flow" in data or "icer" in data)


def money_tables(data: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Give a result's tables by name, from the shortest. Draws are averaged."""
    means = " (means of the draws)" * (DRAW in data.dims)
    if "icer" in data and STRATEGY not in data.dims:
        data = data.expand_dims(STRATEGY)
    data = data.drop_dims(WILLINGNESS, errors="ignore").reset_coords(drop=True).compute()
    averaged = {
        name: own.mean(DRAW, skipna=False) for name, own in data.items() if DRAW in own.dims
    }
    data = data.assign(averaged).drop_dims(DRAW, errors="ignore")
    if "icer" in data:
        if "statistic" in data.dims:  # these come from the means, and have no limits
            ratios = data[["incremental_cost", "incremental_effect", "icer"]]
            data = data.assign(ratios.where(data["statistic"] == "estimate"))
        frame = data.to_dataframe(sorted(data.dims, key=lambda dim: dim == STRATEGY))
        frame = frame.rename(columns=lambda name: name.replace("_", " ").replace("icer", "ICER"))
        frame.attrs["caption"] = f"Cost-effectiveness{means}"
        return {"strategies": frame}
    tables = {"cash flows": data["cash_flow"], "values": data.get("value")}
    if "policy" not in data.dims:  # one policy's value goes before the whole book's cash flows
        tables = {"values": data.get("value")} | tables
    elif "statistic" not in data.dims:  # percentiles do not add up
        totals = data["value"].sum("policy", skipna=False).expand_dims(book=["all policies"])
        tables = {"totals": totals} | tables
    frames = {name: _by_payment(own) for name, own in tables.items() if own is not None}
    frames["cash flows"] = frames["cash flows"].rename(columns={"reserve": "net outgo"})
    for frame in frames.values():
        frame.attrs["caption"] = f"Expected present values, and undiscounted cash flows{means}"
    return frames


def _by_payment(array: xr.DataArray) -> pd.DataFrame:
    array = array if "payment" in array.dims else array.expand_dims(payment=[array.name])
    array = array if array.ndim > 1 else array.expand_dims(book=["selected"])
    columns = {
        str(own["payment"].item()): own.to_series() for own in array.transpose("payment", ...)
    }
    return pd.DataFrame(columns)
