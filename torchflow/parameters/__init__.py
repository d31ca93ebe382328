"""The tensors that a user's callable uses: find them, keep them, replace them, differentiate."""
