"""Plots and the HTML page. Only the modules that draw import matplotlib."""
