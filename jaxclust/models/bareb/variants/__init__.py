"""The variants of BAREB. Each module implements `kernel.Variant`."""
