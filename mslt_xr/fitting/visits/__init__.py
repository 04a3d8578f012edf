"""Rates in continuous time from a panel with irregular visits."""
