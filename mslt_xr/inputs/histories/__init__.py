"""From cells to persons: episodes and panels."""
