"""Bytes to cells: text, workbooks, Parquet, statistics packages and tables in memory."""
