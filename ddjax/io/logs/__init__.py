"""Logs, with their edge lists and descriptions."""
