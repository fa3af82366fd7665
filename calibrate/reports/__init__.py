"""The files, pages and text that show a fit or an evaluation."""
