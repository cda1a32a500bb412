"""All input handling: read a user's frame, check it once, and turn its labels into integer codes."""
