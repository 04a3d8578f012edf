"""The parts of `fit_rates`: one Poisson regression for each transition."""
