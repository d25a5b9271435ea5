"""The `bms-sim` commands. Each imports its work only when it runs, to keep `--help` quick."""
