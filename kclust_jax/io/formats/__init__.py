"""Bytes to rows of cells: one module for each way to store a table."""
