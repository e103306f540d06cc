"""Errors, limits and small values that every part shares."""
