"""Test procedures: step lists in PyBaMM's wording, checked before they start and run a poll at a time."""
