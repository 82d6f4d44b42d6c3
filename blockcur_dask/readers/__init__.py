"""Recognising what the user passed, and opening it as a blocked matrix."""
