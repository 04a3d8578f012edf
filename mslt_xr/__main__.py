"""``python -m mslt_xr`` is the ``mslt-xr`` command."""

from .cli import main

if __name__ == "__main__":
    main()
