"""The steps from the data to a grid and a mask: the noise, the beam, CLEAN and the mask itself."""
