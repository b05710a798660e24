"""Ranks under virtual time: `timetable` works out who sees what and when, and `replay` does the arithmetic."""
