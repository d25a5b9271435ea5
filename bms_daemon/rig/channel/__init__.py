"""One channel's state, and a reading's way to a record. Start at `channel.py`."""
