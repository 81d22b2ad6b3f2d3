"""Questions asked of a finished fit: tests, intervals, margins and diagnostics."""
