"""Tables, and their rendering as text, LaTeX, HTML, Markdown and CSV."""
