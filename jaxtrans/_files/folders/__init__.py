"""A folder of Parquet files as one table."""
