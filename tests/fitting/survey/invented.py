"""An invented survey, and the textbook formulas for its variance."""

import numpy as np
import pandas as pd

import mslt_xr as mx
from tests.support import constant_rates

DESIGN = {"weights": "w", "cluster": "psu", "survey_strata": "stratum"}
JACKKNIFE = {"weights": "w", "replicate_weights": "jk*", "replicate_scale": "jackknife"}
MOVES = {("well", "ill"): 0.1, ("well", "dead"): 0.03, ("ill", "well"): 0.1, ("ill", "dead"): 0.1}


def with_design(records):
    """Put persons in 6 strata of 2 or 3 clusters, numbered within the strata."""
    stratum = records.id % 6
    psu = records.id // 6 % (2 + stratum % 2)
    return records.assign(stratum=stratum, psu=psu, w=100.0 * (1 + records.id % 7))


def with_jackknife(records):
    """Add a replicate for each cluster, which leaves it out."""
    size = records.groupby("stratum").psu.transform("nunique")
    replicates = {}
    for stratum, psu in records.groupby(["stratum", "psu"]).groups:
        factor = np.where(records.stratum == stratum, (records.psu != psu) * size / (size - 1), 1)
        replicates[f"jk{stratum}_{psu}"] = records.w * factor
    return records.assign(**replicates)


def jackknife_covariance(records, estimate):
    """Estimate again under each replicate, by a function of a column of weights."""
    whole, covariance = estimate("w"), 0
    for name in records.filter(like="jk"):
        size = records[records.stratum == int(name[2:].partition("_")[0])].psu.nunique()
        covariance += (size - 1) / size * np.outer(estimate(name) - whole, estimate(name) - whole)
    return covariance


def covariance_of_total(records, values):
    """Give the covariance of the total of `values`, stratum by stratum."""
    keys = [records.stratum.to_numpy(), records.psu.to_numpy()]
    totals = pd.DataFrame(np.asarray(values)).groupby(keys).sum()
    return sum(len(own) * own.cov().to_numpy() for _, own in totals.groupby(level=0))


def invented_lives(people=450, seed=1):
    rates = constant_rates(MOVES, range(60, 70))
    well = mx.simulate(rates, people, origin="well", seed=seed)
    ill = mx.simulate(rates, people // 3, origin="ill", seed=seed + 1)
    lives = pd.concat([well, ill.assign(id=ill.id + people)], ignore_index=True)
    return with_design(lives.assign(sex=np.where(lives.id % 5 < 2, "M", "F")))


def at_entry(lives):
    first = lives.drop_duplicates("id")
    return first.rename(columns={"start_age": "age", "origin": "state"}).drop(columns="destination")
