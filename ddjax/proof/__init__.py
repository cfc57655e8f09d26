"""Prove a design against its data in exact arithmetic, with no solver and no synthesis code."""
