"""Results made of many fits."""
