"""What the figures share: panels, words, colours, lines, bars and bands."""
