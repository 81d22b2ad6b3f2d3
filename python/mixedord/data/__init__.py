"""Frames and files: whatever the user brings, as polars."""
