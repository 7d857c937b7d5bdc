"""What the page shows, as read from the database. Nothing here knows HTTP."""
