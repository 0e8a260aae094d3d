"""The fisheries models."""
