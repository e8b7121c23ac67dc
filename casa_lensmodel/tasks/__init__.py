"""The CASA tasks: each checks its input, calls the layers below and writes products."""
