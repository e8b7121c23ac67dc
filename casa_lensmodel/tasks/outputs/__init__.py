"""Reserve the names of a task's products before the long work, and write its results after it."""
