"""Multistate life tables by age and time in state, as labelled xarray arrays."""

import lazy_loader

from .core import notebooks as _notebooks

# The public names are listed in __init__.pyi. Each module loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"

_notebooks.show_fits_by_their_summary()
