"""What a time means: calendars, written dates, ages, and the units of an axis."""
