"""Units of time."""

PER_HOUR = {"hours": 1.0, "minutes": 60.0}
HOURS_PER_DAY = 24.0
HOURS_PER_WEEK = 168.0
