"""The questions that users ask. Python and the commands call the same functions here."""
