"""The value of what is earned in states and paid on moves."""
