"""The SDE dx = f dt + √(2 D) dW: its Gaussian law where it is linear, and its sample paths."""
