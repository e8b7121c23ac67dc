"""Find the lens that maximises the evidence, its errors, and any substructure."""
