"""Long times and rare events: escape, hopping, steady states, dying noise, pulses and products.

A problem is a product of factors, each of which tabulates its own solution (`factors`, `gibbs`).
"""
