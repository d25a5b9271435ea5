"""Topics, payloads and the connection to the broker."""
