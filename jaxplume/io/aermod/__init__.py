"""AERMOD's own files: its control file, those that it names, and its outputs."""
