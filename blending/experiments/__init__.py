"""A/B tests: assigning users to arms, and measuring each arm's lift over the control."""
