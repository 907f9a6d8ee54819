"""The output formats of a table: text, Markdown, CSV, HTML, LaTeX, Word and Excel."""
