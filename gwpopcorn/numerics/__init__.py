"""Compiled arithmetic and interpolation, with no physics."""
