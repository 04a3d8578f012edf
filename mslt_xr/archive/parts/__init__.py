"""Saving a table as a folder of parts, which workers write and a later run can finish."""
