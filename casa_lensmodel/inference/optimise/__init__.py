"""Climb from a starting lens to the peak of the evidence."""
