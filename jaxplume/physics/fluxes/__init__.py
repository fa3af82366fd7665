"""Fluxes and mixing heights from wind, temperature and cloud, by the scheme of AERMET 24142 (US EPA)."""
