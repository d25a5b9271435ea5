"""`bms-daemon tune`: a search for the filters' noise settings."""
