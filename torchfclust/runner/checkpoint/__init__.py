"""What a saved run holds, and how it is written and checked."""
