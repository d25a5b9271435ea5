"""What the `lines` and `mqtt` drivers share: samples as CSV or JSON text, sent unasked."""
