"""Virtual cells, instrument emulators and the hardware-in-the-loop bench."""
