"""Small semidefinite programs in batches: their solvers and derivatives. No control theory."""
