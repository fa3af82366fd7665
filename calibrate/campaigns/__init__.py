"""Tracer campaigns: reading their tables, reducing arcs and fitting towers."""
