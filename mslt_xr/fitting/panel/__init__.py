"""One-step probabilities from a panel with regular waves."""
