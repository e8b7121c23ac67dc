"""Work on several cores, or several machines."""
