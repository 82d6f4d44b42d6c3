"""Columns' moments, the sketch, and the centring and scaling that follow from them."""
