"""Brings a running rig in line with its edited config, and leaves alone the channels that are as they were."""
