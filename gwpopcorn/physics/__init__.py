"""Spectral shapes, populations, detector response and waveforms."""
