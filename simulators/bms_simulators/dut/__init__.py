"""The device under test: somebody else's BMS, as a Python object, a program or a board."""
