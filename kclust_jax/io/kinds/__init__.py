"""A table to an instance: one module for each thing that a table can mean."""
