"""From files to each detector's evenly sampled strain."""
