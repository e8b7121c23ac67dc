"""The tables and the index page of a sample of lenses.

columns  the numbers that a table can hold, with their units
odds     the Bayes factors between runs on the same data
files    the table in each format
record   what came of each row of a batch
index    the page of a batch
"""
