"""The summary: its tables, its notes, and their text, HTML, LaTeX and CSV."""
