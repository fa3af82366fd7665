"""Files, with a room for each kind. This folder holds the errors, limits and safe writing that all share."""
