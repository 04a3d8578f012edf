"""Multistate life tables by age and time in state, as labelled xarray arrays."""

from importlib.metadata import version

import lazy_loader

# The public names are listed in __init__.pyi. Each module loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("mslt-xr")
