"""The `casa-lensmodel` command."""
