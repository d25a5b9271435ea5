"""Samples that are sent unasked: where they wait, and how to read those in CSV or JSON."""
