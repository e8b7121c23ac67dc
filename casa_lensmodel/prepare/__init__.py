"""From the data to a grid and a mask."""
