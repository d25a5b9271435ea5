"""The compiled filters: the only implementation, for live service, replay and tuning alike.

Nothing here allocates. Callers own the arrays, whose layout is in `layout`; `rows.advance` is the way in.
"""
