"""What only fits saved by earlier releases need. It is frozen, and only the loader imports it."""
