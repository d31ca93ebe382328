"""A linear operator as a train of matrices, found by sampling its symbol."""
