"""Designs in words: tables, assumptions, advice and warnings."""
