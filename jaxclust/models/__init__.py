"""The model protocol, and one folder for each model."""
