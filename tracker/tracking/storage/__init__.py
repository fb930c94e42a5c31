"""Track checkpoints, and the migrations from released formats."""
