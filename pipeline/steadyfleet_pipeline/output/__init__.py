"""What users read: moves and summaries as JSON and as text, logs, and result files."""
