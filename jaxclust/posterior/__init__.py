"""What is made of the draws: summaries, criteria, diagnostics, export and files."""
