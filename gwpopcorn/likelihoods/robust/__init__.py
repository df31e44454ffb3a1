"""What SSI's robust form adds: a model of glitches and drift, and a count of loud bursts."""
