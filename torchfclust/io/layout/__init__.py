"""Where a table holds its curves, and what each of its columns is for."""
