"""The public functions and classes that are not CASA tasks."""
