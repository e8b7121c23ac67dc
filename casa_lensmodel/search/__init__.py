"""The search for the lens that maximises the evidence."""
