"""Running chains: their settings, engines, stored draws and checkpoints. It names no model."""
