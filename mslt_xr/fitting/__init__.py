"""Estimates from noisy data, and their uncertainty."""
