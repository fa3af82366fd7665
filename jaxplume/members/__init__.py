"""Variants of one job: what can vary, how members are drawn, and how they are computed in batches."""
