"""The hazards behind probabilities."""
