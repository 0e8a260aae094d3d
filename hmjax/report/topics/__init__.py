"""What each kind of result says, in words, as JSON and as tables."""
