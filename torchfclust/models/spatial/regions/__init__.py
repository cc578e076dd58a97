"""The map, and the prior on its partitions into regions."""
