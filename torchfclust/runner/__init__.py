"""Running chains: their settings, their stored draws, checkpoints, and the Lightning loop.

Only `module`, `callbacks`, `events` and `training` import Lightning, which takes seconds, so
opening a finished run does without it.
"""
