"""The priors on partitions. Each module here follows the protocol `partition.Similarity`."""
