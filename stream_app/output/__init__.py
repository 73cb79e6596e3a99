"""Tables, progress bars and plots, for the commands and the demo."""
