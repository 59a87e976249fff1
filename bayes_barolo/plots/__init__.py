"""Figures from results. Only the modules that draw import matplotlib."""
