"""Distributions that the models are built from. All are private."""
