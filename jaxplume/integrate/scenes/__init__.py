"""Preparing a scene: choosing between quadrature and matrices, and adding up their parts."""
