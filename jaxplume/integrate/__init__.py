"""From one point source to whole networks. This folder computes one pair of source and receptor at a time."""
