"""What every other part stands on: the schema, the standard form of a schedule, and errors."""
