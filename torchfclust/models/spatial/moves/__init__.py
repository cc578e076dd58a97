"""The moves that change the partition, and the search for a start."""
