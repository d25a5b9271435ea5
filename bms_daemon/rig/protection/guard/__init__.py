"""A second process that switches the outputs off if the daemon cannot. It imports little, to stay small."""
