"""Divide-and-conquer sparse Cox regression."""
