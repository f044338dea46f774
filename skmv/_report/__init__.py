"""Arrays and names, turned into tables, summaries and result objects."""
