"""Reading a user's function: its values, its limit, its scales, its breaks and its tangents."""
