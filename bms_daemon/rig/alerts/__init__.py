"""Tells people of the events that need them, through apprise."""
