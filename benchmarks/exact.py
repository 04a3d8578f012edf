"""The exact model against Wolf's, and the measures against `e` alone."""

from functools import partial

import mslt_xr as mx

from .jobs import illness
from .measure import Result, median_times


def run(small: bool = False) -> list[Result]:
    rates = illness(*((2, 30) if small else (200, 50)))
    timed = partial(median_times, repeats=1 if small else 9)
    results = []
    for name in ("P", "e"):
        models = mx.continuous_time, mx.duration_dependent
        exact, wolf = timed(*(partial(model, rates, variables=[name]) for model in models))
        measured = (
            f"{exact / wolf:.1f} times `duration_dependent` "
            f"({exact * 1e3:.1f} against {wolf * 1e3:.1f} ms)"
        )
        results.append(Result(f"Exact `{name}` alone", measured, "at most 4", exact <= 4 * wolf))

    contract = {"per_year": {"ill": 1}, "per_move": {("ill", "dead"): 5}, "interest": 0.03}
    measures = [
        (partial(mx.rewards, rates, **contract), 4),
        (partial(mx.cohort, rates, radix={"healthy": 95, "ill": 5}), 6),
        (partial(mx.ever_reaching, rates), 15),
        (partial(mx.decompose, rates, 1.2 * rates, origin="healthy"), 50),
    ]
    names = ["continuous_time", "duration_dependent", "semi_markov"]
    for measure, most in measures:
        ratios = []
        for model in names:
            alone = partial(getattr(mx, model), rates, variables=["e"])
            own, floor = timed(partial(measure, model=model), alone)
            ratios.append(own / floor)
        measured = ", ".join(f"{r:.1f} (`{name}`)" for r, name in zip(ratios, names, strict=True))
        job = f"`{measure.func.__name__}`, in times `e` alone"
        results.append(Result(job, measured, f"at most {most}", max(ratios) <= most))
    return results
