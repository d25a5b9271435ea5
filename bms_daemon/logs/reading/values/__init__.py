"""Fields into numbers, with the sign and the readings that are believed."""
