"""What all fits share: formulas, the cells to predict, the maximiser and the result."""
