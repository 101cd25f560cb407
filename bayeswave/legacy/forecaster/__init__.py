"""The forecaster's model in fits that were saved before it became a preset of the terms."""
