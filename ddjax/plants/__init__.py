"""True models: units, networks, experiments on them, and the audit of a design against them."""
