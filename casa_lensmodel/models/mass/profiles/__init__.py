"""Mass profiles, one to a file."""
