"""The only code that imports casatools, casatasks or casacore."""
