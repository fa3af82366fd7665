"""Predicting a campaign, fitting constants to it, and judging the fit."""
