"""The draws in the user's terms, and predictions."""
