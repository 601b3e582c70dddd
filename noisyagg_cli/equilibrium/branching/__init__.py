"""Bifurcation diagrams: branches of steady states along a parameter, and the events on them."""
