"""Preparing a scene: choosing among quadrature, the table and convolution, and adding up their parts."""
