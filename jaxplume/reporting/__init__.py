"""From hours to what is reported: means, totals and extremes."""
