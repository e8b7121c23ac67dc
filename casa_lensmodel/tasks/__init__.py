"""The CASA tasks: their machinery, and one short file each."""
