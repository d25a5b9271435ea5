"""One channel with its state and its logbook, and the set of those that run."""
