"""The live service: channel loops, limits, procedures and commands."""
