"""The instrument: antenna gains and the primary beam."""
