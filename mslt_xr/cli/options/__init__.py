"""The flags of the command, and what they mean to the library."""
