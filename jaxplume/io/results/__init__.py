"""Labelled results, and a writer for each format."""
