"""Linear algebra on arrays, with no knowledge of frames or estimators."""
