"""The LMIs, the designs that solve them, and their certificates. No true model is seen here."""
