"""Computing a job in blocks of bounded memory, with checkpoints, here or on a cluster."""
