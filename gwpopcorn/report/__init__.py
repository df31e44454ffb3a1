"""A result in words and tables, which the terminal prints and the report's web page shows."""
