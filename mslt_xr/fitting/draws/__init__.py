"""The ways of drawing: from counts, from estimates, and by resampling persons."""
