"""Hold a law, and what its certificate assumes, against a log. This can only refute."""
