"""The report: one self-contained web page about a result."""
