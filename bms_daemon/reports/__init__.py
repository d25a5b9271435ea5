"""Self-contained HTML reports of `fit`, `replay` and `study`."""
