"""DSI's matched filters: the paper's known chirp, and a bank of mergers."""
