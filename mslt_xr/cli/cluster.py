"""The dask cluster behind ``--workers`` and ``--scheduler``."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import dask.threaded

from ..core.errors import InputError, require


@contextmanager
def connect(workers: int | None, address: str | None) -> Iterator[Any]:
    """Make a client of the scheduler at `address`, or of new local workers, the active one."""
    if workers and address:
        raise InputError("There are two clusters.", "Give {workers} or {scheduler}, not both.")
    if not workers and not address:
        # Name dask's default, or it would spend a while importing its cluster package to seek one.
        with dask.config.set(scheduler=dask.config.get("scheduler", None) or dask.threaded.get):
            yield None
        return
    distributed = require("distributed", "cluster")
    with ExitStack() as stack:
        if workers:
            # dask always starts an HTTP server. It gets no routes, and stays on this machine.
            routes: Any = {
                f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")
            }
            stack.enter_context(dask.config.set(routes))
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(address)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a dask scheduler at {address} ({error}).",
                "Check the address, which looks like tcp://HOST:8786.",
            ) from error
        with client:
            yield client
