"""Speed, memory and coverage, measured side by side: ``python -m benchmarks``."""
