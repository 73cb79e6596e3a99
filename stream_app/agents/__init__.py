"""The Faust agents: decode, decide, emit."""
