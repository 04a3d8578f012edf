"""Hernes curves for first-passage probabilities."""
