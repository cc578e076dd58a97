"""What the mixture models share: the prior on partitions, and the moves that change labels."""
