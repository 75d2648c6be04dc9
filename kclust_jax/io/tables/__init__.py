"""Rows of cells to named columns of numbers and ids."""
