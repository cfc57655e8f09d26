"""Logs in; designs, exports, stores and plots out."""
