"""A job as a pure function of all that can vary, and the members at which that function is taken."""
