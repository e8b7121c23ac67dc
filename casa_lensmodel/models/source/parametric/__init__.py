"""Sources with a few parameters, for mocks and for light that is not lensed."""
