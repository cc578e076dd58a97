"""File formats, each opened as a table."""
