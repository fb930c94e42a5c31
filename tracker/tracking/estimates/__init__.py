"""From a cloud to the published estimate."""
