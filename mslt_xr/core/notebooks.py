"""Running in a notebook."""

import sys
from typing import Any

import mslt_xr


def notebook() -> Any:
    """Give IPython's shell if this is a notebook's kernel, and else None."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def show_fits_by_their_summary() -> None:
    """A fit is a plain Dataset, so a cell would list its arrays and none of its results."""
    if shell := notebook():
        formatter = shell.display_formatter.formatters["text/html"]
        if "xarray.core.dataset.Dataset" not in formatter:
            formatter.for_type("xarray.core.dataset.Dataset", _html)


def _html(dataset: Any) -> str:
    arrays = dataset._repr_html_()
    if "fitter" not in dataset.attrs or "coefficient" not in dataset:
        return arrays
    try:
        summary = mslt_xr.summary(dataset)._repr_html_()
    except (ValueError, LookupError):  # a part of a fit
        return arrays
    return f"{summary}<details><summary>The fit's arrays</summary>{arrays}</details>"
