"""Why an answer holds: its facts, their influence, and a picture. The library and the commands share it."""
