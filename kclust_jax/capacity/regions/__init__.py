"""The local search under capacities, which solves a few neighboring clusters at a time."""
