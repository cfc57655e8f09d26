"""Kinds of time: how the control law meets the plant."""
