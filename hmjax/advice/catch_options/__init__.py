"""The short-term forecast, from an assessment's last numbers at age to next year's catch."""
