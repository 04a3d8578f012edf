"""Arrays in blocks: reading across them, telling whether they changed, and their warnings."""
