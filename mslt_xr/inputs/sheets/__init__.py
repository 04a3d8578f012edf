"""From bytes to cells that know their file and line."""
