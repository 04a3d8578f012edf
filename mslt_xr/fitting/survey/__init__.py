"""Survey designs: weights, clusters within strata, and replicate weights."""
