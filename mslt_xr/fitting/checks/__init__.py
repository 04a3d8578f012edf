"""Checks of fit that serve fit_rates, fit_panel and fit_visits alike."""
