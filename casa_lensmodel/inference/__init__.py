"""Find the lens that maximises the evidence, its errors, and any substructure.

`fit` does this with the paper's mesh as the source, `composite` with a composite source, and `disc`
with a rotating disc. `substructure` scans about a lens that is fitted.
"""
