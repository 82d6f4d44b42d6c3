"""What we store, and how a write is committed without harming what was there."""
