"""What is modelled: the mass of the lens, the source and the instrument."""
