"""Filling gaps: the parts of the imputer beyond the normal model."""
