"""Loops: how the control law meets the plant."""
