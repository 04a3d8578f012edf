"""Standardising: the life table of a real mix of people."""
