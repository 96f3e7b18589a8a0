"""Figures: quicklooks of products, diagnostics of the instrument, and the style that the dashboard shares."""
