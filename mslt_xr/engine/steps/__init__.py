"""From rates to steps: where a step leads, and the time and the moves within it."""
