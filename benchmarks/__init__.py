"""Speed, memory and coverage, measured side by side: ``python -m benchmarks``."""

NAMES = [
    "tables",
    "decomposition",
    "command",
    "saving",
    "histories",
    "simulation",
    "peer",
    "coverage",
]
