"""A whole test played in virtual time, to learn how it ends. Start at `rehearsal.py`."""
