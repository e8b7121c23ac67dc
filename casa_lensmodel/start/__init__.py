"""Starting lenses, from the data alone.

`sketch` smooths the CLEAN model, `focusing` guesses lenses from it, `parametric` fits each with a
source of a few Gaussians, and `proposals` runs those fits in rounds and keeps the best.
`neighbours` looks for emission that may not be lensed.
"""
