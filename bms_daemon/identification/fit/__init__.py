"""`bms-daemon fit`: a cell file from logs. Start at `fitting.py`."""
