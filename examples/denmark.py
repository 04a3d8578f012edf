"""Years with and without insulin after a diagnosis of diabetes: denmark.py HISTORIES.csv"""

import sys

import mslt_xr as mx

histories = mx.read_histories(sys.argv[1])
counts = mx.count_histories(histories, age=range(40, 101), duration=[0, 1, 2, 5], by=["sex"])
fit = mx.fit_rates(counts)
options = {"entry_age": [40, 50, 60, 70, 80], "variables": ["e"]}
point, draws = (mx.continuous_time(x, **options).e for x in (fit, mx.draw(fit, 1000, seed=1)))
result = mx.interval(draws, estimate=point).sel(origin="no_insulin").drop_sel(destination="dead")
print(result.to_series().unstack(["destination", "statistic"]).round(1).to_string())
