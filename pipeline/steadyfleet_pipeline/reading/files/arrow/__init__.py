"""Everything that needs pyarrow, which is imported only for Parquet and for large files."""
