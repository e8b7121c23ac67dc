"""The source behind one lens, and its evidence (eqs. 7 to 10 of Powell et al. 2021)."""
