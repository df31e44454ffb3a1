"""DSI with a bank: its population, its glitches, and its likelihood for a sampler."""
