"""What every layer uses: errors, units, directions, text and the machine's resources."""
