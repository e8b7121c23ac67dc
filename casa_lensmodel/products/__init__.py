"""The files that the tasks leave, and the rules for replacing them."""
