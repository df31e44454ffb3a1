"""The likelihood ratio Lambda of one segment that holds a burst, and its population average B."""
