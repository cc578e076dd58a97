"""Split-merge moves. Start reading at `move.py`."""
