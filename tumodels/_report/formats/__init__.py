"""The output formats of a table: text, Markdown, CSV, HTML and LaTeX."""
