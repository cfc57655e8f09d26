"""Plug and play: change a network, or build one up, without designing it all again."""
