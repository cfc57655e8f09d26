"""Methods: local conditions on the supply rates under which the network is stable."""
