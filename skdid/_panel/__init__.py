"""The one door for input: reads a user's frame, checks it once and hands on integer codes."""
