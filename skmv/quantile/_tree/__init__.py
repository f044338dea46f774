"""Errors whose joint shape is learned by a Pólya tree."""
