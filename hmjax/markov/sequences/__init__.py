"""A user's columns, as sequences on a calendar."""
