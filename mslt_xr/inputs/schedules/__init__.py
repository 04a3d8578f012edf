"""From cells to rates, probabilities and counts."""
