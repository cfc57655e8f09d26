"""Design from measured signals alone: a predictor with memory for each unit, and small gain."""
