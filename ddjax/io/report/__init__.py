"""The report of `ddjax reproduce`: its page, its tables and its figures."""
