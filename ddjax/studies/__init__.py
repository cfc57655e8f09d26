"""Monte Carlo studies, tuning, and the paper's experiments."""
