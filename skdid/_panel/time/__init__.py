"""Calendars: from the labels of periods and starts to places on a number line."""
