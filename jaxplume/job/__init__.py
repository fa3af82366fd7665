"""From a user's inputs to one checked job."""
