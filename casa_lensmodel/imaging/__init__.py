"""From visibilities to the dirty image and beam, and from those to a grid and a mask."""
