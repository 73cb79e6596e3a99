"""The leading monitor's loop: it runs the controllers and evaluates the alert rules."""
