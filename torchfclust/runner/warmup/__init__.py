"""Where the chains start, and what warm-up decides."""
