"""Open a Measurement Set, resolve a selection, and read its rows in blocks."""
