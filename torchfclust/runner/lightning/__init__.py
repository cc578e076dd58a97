"""All that imports Lightning. That takes seconds, so only a run with a directory does."""
