"""Share independent work among threads, processes or a cluster."""
