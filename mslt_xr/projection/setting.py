"""What a projection needs beside the numbers of each stratum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..inputs.intervals import Intervals
from .lattice import Lattice


class Numbers(NamedTuple):
    """The input of some strata. `period` runs over the years, or groups of years, of each."""

    rates: np.ndarray  # [stratum, sex, period, age, duration, origin, destination]
    population: np.ndarray  # [stratum, sex, age group, time in state, state]
    fertility: np.ndarray  # [stratum, period, age group, state]
    migration: np.ndarray  # [stratum, sex, period, age group, state]
    entrants: np.ndarray  # [stratum, sex, period, state]

    def only(self, strata: np.ndarray) -> "Numbers":
        """Keep some strata."""
        if len(strata) == len(self.rates):
            return self
        return Numbers(*(array[strata] for array in self))


@dataclass(frozen=True)
class Setting:
    """The years, ages and rules that all strata share."""

    lattice: Lattice
    years: np.ndarray  # of each result, from the start to the end
    #: For each of `Numbers` that changes, its period in every calendar year but the last.
    periods: dict[str, np.ndarray]
    #: The age groups of the population, the fertility and the migration.
    groups: dict[str, Intervals]
    times_given: Intervals  # the population's times in state
    times_shown: Intervals
    is_open: bool  # whether people stay in the last age
    sexes: list[object]  # empty if births do not link them
    mother: int
    sex_shares: np.ndarray  # [sex] of the births
    born_in: np.ndarray  # [mother's state, child's state]
    tolerance: float
