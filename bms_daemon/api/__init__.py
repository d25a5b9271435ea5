"""What `bms_daemon` offers to Python, and the commands call. Each module is imported on first use."""
