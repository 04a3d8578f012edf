"""Why expectancies differ."""
