"""The figures and the page, drawn from saved products."""
