"""What is read off a table or a schedule."""
