"""What each task does, as functions of a typed configuration and a frozen data set."""
