"""Reading dates and times from text and from columns of numbers."""
