"""Compiling array programs and running them on every core and device; fast special functions."""
