"""One partition that stands for the draws, and how sure it is."""
