"""A simulated pack with its module boards."""
