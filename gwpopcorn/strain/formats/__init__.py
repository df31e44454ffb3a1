"""One reader for each format of strain file."""
