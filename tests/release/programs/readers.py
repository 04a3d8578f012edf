"""Each layout of the readers, and the counting of histories. All files are invented."""

from functools import partial
from io import StringIO

import numpy as np

import mslt_xr as mx

from .invented import SCHEDULES, counts, histories

LONG = """\
sex,age,origin,destination,rate
F,60-64,well,ill,0.02
F,60-64,well,dead,0.01
F,60-64,ill,dead,0.05
F,65+,well,ill,0.04
F,65+,well,dead,0.04
F,65+,ill,dead,0.12
"""
GAPS = "age;from;to;mx\n30;a;b;0,1\n31;a;b;0,2\n30;b;dead;0,3\n"
BY_DESTINATION = "age,origin,exposure,to_ill,to_dead\n60,well,200,8,2\n60,ill,50,,5\n"
BY_MOVE = "age,HH,HU,HD,UH,UU,UD\n70,.9,.07,.03,.2,.7,.1\n71,.88,.08,.04,.18,.7,.12\n"
REGISTER = "A,P,X,D1,Y1,D2,Y2\n60,2015,40,30,5000,9,400\n60,2016,44,28,5100,8,420\n"
REGISTER_COLUMNS = {
    "A": "age",
    "P": "year",
    "X": "well->DM",
    "D1": "well->dead",
    "D2": "DM->dead",
    "Y1": "exposure:well",
    "Y2": "exposure:DM",
}
MORTALITY_ONCE = """\
age,duration,origin,destination,rate
20-24,,single,married,0.10
20-24,0,married,single,0.01
20-24,2,married,single,0.03
20-24,,all,dead,0.001
"""
SELECT = """\
entry_age,duration_months,origin,destination,probability
40,0,disabled,ended,0.6
40,1,disabled,ended,0.3
40,2,disabled,ended,0.2
"""
EPISODES = """\
id,sex,start_age,end_age,origin,destination
1,F,52,54.5,well,ill
1,F,54.5,58,ill,dead
2,M,48,53,well,
"""
CODED = "pid,entry,exit,from,to\n1,52,54,1,2\n1,54,58,2,3\n2,48,53,1,0\n"
DATED = """\
id,birth_date,start_date,end_date,origin,destination
1,05/03/1940,05/03/1992,01/02/1996,well,dead
"""
CHANGES = "id,age,state\n1,52,well\n1,54.5,ill\n1,58,dead\n2,48,well\n2,53,well\n"


def read(reader, text, **options):
    return reader(StringIO(text), **options)


def ddmslt():
    moves = ".2 .25 .3  .1 .1 .05  .08 .09 .06 .09 .05  .3 .3 .2 .35 .25" + " 0" * 10
    sizes = {"n1": 1, "n2": 2, "a1": 20, "a2": 23, "u": 1, "width": 1}
    return mx.read_ddmslt(StringIO(moves), StringIO(".001 .001 .002"), **sizes, data=2, deaths=1)


def netcdf(**options):
    SCHEDULES["strata and causes"].to_netcdf("rates.nc")
    return mx.read_rates("rates.nc", **options).compute()


def counted(**options):
    return mx.count_histories(histories(60), age=[60, 62, 65, np.inf], **options)


def programs():
    return {
        "long": partial(read, mx.read_rates, LONG),
        "missing": partial(read, mx.read_rates, GAPS, missing="zero", decimal=","),
        "by destination": partial(read, mx.read_counts, BY_DESTINATION),
        "by move": partial(read, mx.read_probabilities, BY_MOVE),
        "register": partial(read, mx.read_counts, REGISTER, columns=REGISTER_COLUMNS),
        "mortality once": partial(read, mx.read_rates, MORTALITY_ONCE),
        "select": partial(read, mx.read_probabilities, SELECT),
        "select, table": lambda: mx.semi_markov(read(mx.read_probabilities, SELECT)).e,
        "frame": lambda: mx.read_rates(SCHEDULES["rates by duration"].to_dataframe().reset_index()),
        "netcdf": netcdf,
        "netcdf, lazy": partial(netcdf, chunks="auto"),
        "ddmslt": ddmslt,
        "to_rates": lambda: mx.to_rates(counts()),
        "belgium_1970": partial(mx.example, "belgium_1970"),
        "palloni": partial(mx.example, "palloni"),
        "illness": partial(mx.example, "illness"),
        "episodes": partial(read, mx.read_histories, EPISODES),
        "coded": partial(read, mx.read_histories, CODED, censored=0),
        "dated": partial(read, mx.read_histories, DATED, date_format="%d/%m/%Y"),
        "changes": partial(read, mx.read_histories, CHANGES),
        "check_histories": lambda: mx.check_histories(
            read(mx.read_histories, EPISODES).assign(start_age=[52, 54, 55])
        )[["id", "row", "problem"]],
        "count": counted,
        "count by duration": partial(counted, duration=[0, 0.5, 2], by=["sex"], weights="weight"),
        "count with a kept clock": partial(
            counted, duration=[0, 1, 3], time_in_state=1, preserve=[("well", "ill")]
        ),
    }
