"""Results and plans as text, HTML and plots."""
