"""The alert rules, with one file for each kind of alert. rule.py has their interface."""
