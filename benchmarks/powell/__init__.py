"""The tests of Powell et al. (2021), for paper.py."""
