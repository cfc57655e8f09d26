"""Noise models: what is assumed of the errors in a recording."""
