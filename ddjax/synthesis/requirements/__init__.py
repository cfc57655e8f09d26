"""Requirements: what a design promises beyond stability."""
