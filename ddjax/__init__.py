"""Certified decentralized controllers from noisy recordings."""
