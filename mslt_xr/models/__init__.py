"""The life table models, and the grid, steps and bridge that they share."""
