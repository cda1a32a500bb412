"""Calendars: from the labels of periods and cohorts to positions on a number line."""
