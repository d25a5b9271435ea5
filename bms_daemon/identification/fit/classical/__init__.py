"""The papers' ways of identifying a cell: pulse edges, OCV from rests, and polynomials in SOC."""
