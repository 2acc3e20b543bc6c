"""Columns of a DataFrame, read as checked numbers, dates and labels."""
