"""Priors on partitions, and the draws of their weights and concentration."""
