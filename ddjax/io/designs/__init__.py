"""Design files, and the gains that users bring."""
