"""The command line, the installer and the private cluster."""
