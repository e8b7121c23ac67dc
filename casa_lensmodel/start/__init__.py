"""Starting lenses, from the data alone."""
