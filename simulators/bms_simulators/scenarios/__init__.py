"""Scenario files, how they are played, and how their expectations are judged."""
