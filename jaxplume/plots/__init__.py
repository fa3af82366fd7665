"""Pictures of results."""

PICTURES = (".png", ".pdf", ".svg")
"""The extensions in which any picture can be written."""
