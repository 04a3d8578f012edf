"""Seeds and sample sizes, for everything that is random."""

from typing import Any

import numpy as np

from .errors import InputError, show


def count(value: Any, what: str, least: int = 1) -> int:
    """Check that an option is a whole number."""
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{what} is {show(value)}; it must be a whole number, {least} or more.")
    return int(value)


def entropy_of(seed: int | None) -> int:
    """Check a seed, or make one now, so that a lazy result is the same whenever it is computed."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return count(seed, "seed", least=0)


def generator(entropy: int, stream: int) -> np.random.Generator:
    """Give one of a seed's independent streams."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(stream,)))
