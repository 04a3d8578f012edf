"""An invented panel with known coefficients, drawn without the package's own simulation."""

import numpy as np
import pandas as pd

STATES = np.array(["A", "B", "dead"])
#: Log odds against A, by destination: the intercept, origin B, a year of age past 50, sex M.
EFFECTS = np.array([[0, 0, 0, 0], [-1.5, 2.0, 0.03, -0.3], [-3.0, 1.0, 0.08, 0.5]])
FORMULA = "origin + I(age - 50) + sex"
TERMS = ["Intercept", "origin[T.B]", "I(age - 50)", "sex[T.M]"]


def invented_panel(people=1500, waves=7, seed=0, settling=0.0):
    """Waves are two years apart. `settling` adds to the log odds of B for each year in B."""
    random = np.random.default_rng(seed)
    person, age = np.arange(people), random.integers(50, 60, people)
    state, since, frames = random.integers(0, 2, people), 2 * random.integers(0, 4, people), []
    for _ in range(waves):
        male = person % 2
        columns = {"id": person, "age": age, "state": STATES[state], "since": since}
        frames.append(pd.DataFrame({**columns, "sex": np.where(male, "M", "F")}))
        logits = np.c_[np.ones(len(age)), state, age - 50, male] @ EFFECTS.T
        logits[:, 1] += settling * (state == 1) * np.minimum(since, 4)
        following = (logits + random.gumbel(size=logits.shape)).argmax(axis=1)
        since, alive = np.where(following == state, since + 2, 0), state < 2
        person, age, state, since = (x[alive] for x in (person, age + 2, following, since))
    return pd.concat(frames).sort_values(["id", "age"], ignore_index=True)
