"""What a user runs: a search and its verdict, time slides, combining and forecasts."""
