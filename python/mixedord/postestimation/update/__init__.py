"""Group effects that take in further rows, with the parameters held at their estimates."""
