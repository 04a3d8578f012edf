"""Speed, memory and coverage, measured side by side: ``python -m benchmarks``."""

import pkgutil

_SUPPORT = {"__main__", "jobs", "measure"}
#: Each of these modules has a ``run(small=False)`` that gives its results.
NAMES = [module.name for module in pkgutil.iter_modules(__path__) if module.name not in _SUPPORT]
