"""R-LINE's own files."""
