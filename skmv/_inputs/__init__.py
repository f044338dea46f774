"""Users' data and parameters, turned into checked float arrays, names and terms."""
