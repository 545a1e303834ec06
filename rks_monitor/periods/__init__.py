"""The calendar, the profile of a period, and a period against its history."""
