"""Cell emulators: a source for each cell of a string, which a BMS under test takes for its battery."""
