"""Tables in netCDF files. docs/format.md describes the format."""

from .reading import load, rebuild
from .writing import save

__all__ = ["load", "rebuild", "save"]
