"""Post-processing of the draws: summaries, criteria, diagnostics, export and files."""
