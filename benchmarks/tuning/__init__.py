"""Chooses the numbers of `bms_daemon.estimation.tuning`. Start at `__main__`."""
