"""Durable records, events and channel state."""
