"""What a run keeps: its folder, its summary, and the result that is also its checkpoint."""
