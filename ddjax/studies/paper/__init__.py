"""The experiments of the paper's section VI, and the figures that it prints for them."""
