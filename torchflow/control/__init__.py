"""What all engines share: the plan, the error budget, resolution, and checks of an answer."""
