"""`bms-daemon study`: how sensitive each filter is to a wrong model, sensor or start."""
