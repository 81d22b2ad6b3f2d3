"""The formula language: text to terms. Nothing here sees data or runs Python."""
