"""Control laws as linear systems, and the one function that closes them on a plant."""
