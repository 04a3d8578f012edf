"""What a file's rates and probabilities mean, beyond the cells that they stand in."""
