"""The schema of a case: from its TOML or its dictionaries to a checked Problem."""
