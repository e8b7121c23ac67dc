"""The noise of the visibilities: its level, and its correlation between channels."""
