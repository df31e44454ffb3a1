"""Preparing strain: segments, cuts, resampling, whitening, gating and PSD estimates."""
