"""Serial ports and TCP connections, and how devices take turns on one."""
