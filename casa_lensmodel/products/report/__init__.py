"""The figures and the web page of a run."""
