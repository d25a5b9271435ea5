"""Clocks, dates and step times into one time in seconds."""
