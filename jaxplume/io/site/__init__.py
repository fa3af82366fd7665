"""From tables and GIS layers to sources and receptors in metres."""
