"""Computing a lazy table block by block, with few blocks in memory at a time."""
