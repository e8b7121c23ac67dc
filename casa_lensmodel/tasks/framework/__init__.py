"""What makes a function a CASA task: its XML, the shell, and the progress bar."""
