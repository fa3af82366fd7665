"""Whole jobs: blocks of bounded memory, means, and the way from input files to output files."""
