"""Long times and rare events, in one and two variables."""
