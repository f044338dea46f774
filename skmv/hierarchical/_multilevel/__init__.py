"""Several targets, or several grouping terms."""
