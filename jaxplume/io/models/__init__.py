"""Models by name, fitted constants, and tables of ensemble members."""
