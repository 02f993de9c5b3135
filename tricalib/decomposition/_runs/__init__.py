"""What MCRALS and PARAFAC2 share: runs in which each compound has a profile of its own."""
