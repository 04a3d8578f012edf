"""Showing that work of unknown length is going on."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 2


@contextmanager
def working(what: str) -> Iterator[None]:
    """Show the time that has passed, on a terminal, once the work has taken two seconds."""
    from tqdm import tqdm

    done = threading.Event()

    def tick() -> None:
        while not done.wait(0.5):
            line.update()

    layout = "{desc}: {elapsed}"
    with tqdm(desc=what, bar_format=layout, delay=_PATIENCE, leave=False, disable=None) as line:
        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()
