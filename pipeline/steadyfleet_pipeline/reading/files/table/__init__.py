"""Files whose rows all have the same columns: CSV, TSV and access logs."""
