"""Estimators: numbers in, numbers out, with no I/O and no clock."""
