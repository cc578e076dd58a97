"""A run that several processes share. Rank 0 alone writes files and messages."""
