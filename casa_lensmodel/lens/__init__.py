"""Mass profiles and ray tracing."""
