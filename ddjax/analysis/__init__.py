"""What the data allow beyond one design: limits, indices, inspection and tuning."""
