"""The paper's source: brightnesses at the vertices of a Delaunay mesh."""
