"""Records to and from files. Nothing here knows what a detector is."""
