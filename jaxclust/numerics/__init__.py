"""Random variates, linear algebra, Metropolis steps and algorithms on partitions."""
