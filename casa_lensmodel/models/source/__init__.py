"""Models of the source's surface brightness."""
