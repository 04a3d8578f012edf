"""Results for people to read: printed tables, summaries and exports."""
