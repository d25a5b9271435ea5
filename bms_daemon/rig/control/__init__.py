"""Control: commands and procedures."""
