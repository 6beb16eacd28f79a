"""The picture of a design: what it shows, and how that is drawn."""
