"""Families of spreads, one to a file. A file's `MODELS` gives the names by which users choose them."""
