"""The two walks that every model and measure shares."""
