"""The cases of population.py: their mocks, their runs, and the tables of their results."""
