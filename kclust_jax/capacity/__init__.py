"""Whole assignments under capacities, and the cost of fractional ones."""
