"""Protecting the cell: limits, and what switches an output off."""
