"""The priors of the atoms and of their weights."""
