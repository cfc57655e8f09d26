"""Laws and logs for other programs."""
