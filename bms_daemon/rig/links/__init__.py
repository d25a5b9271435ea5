"""The ways in and out: the broker, the local socket, commands, alerts and the retained history."""
