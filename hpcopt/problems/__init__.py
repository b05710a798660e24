"""Losses, penalties, constraints and certificates."""
