"""Tables as text, HTML, Markdown or LaTeX, and what all figures share."""
