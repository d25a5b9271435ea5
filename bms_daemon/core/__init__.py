"""The ground floor: records and events, errors, TOML, whole files, progress. It imports no other folder."""
