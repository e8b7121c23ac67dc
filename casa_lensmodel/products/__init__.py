"""The files that the tasks write."""
