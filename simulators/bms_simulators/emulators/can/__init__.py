"""Devices on a CAN bus, as a client sees them through an slcan adapter."""
