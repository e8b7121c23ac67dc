"""Mass profiles, one to a file. Each module is a `MassComponent`, listed in ../registry.py."""
