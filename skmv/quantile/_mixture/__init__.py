"""Errors that are a normal subject effect plus a mixture of normals."""
