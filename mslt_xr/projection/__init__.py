"""Populations of all ages, run forward through rates."""
