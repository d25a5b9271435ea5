"""From a file to a `Log`. Start at `reader.py`."""
