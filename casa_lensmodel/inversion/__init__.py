"""The linear solve for the source, and the evidence."""
