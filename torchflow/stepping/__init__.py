"""The released home of the stepper interface."""
