"""Regime models over named columns: their observation models as one emission, and its fits."""
