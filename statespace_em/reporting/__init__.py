"""Notes, summaries, figures and saved files."""
