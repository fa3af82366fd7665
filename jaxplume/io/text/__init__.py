"""From bytes to a table of named columns that remember their lines."""
