"""Recordings, noise bounds, and the sets of systems that are consistent with them."""
