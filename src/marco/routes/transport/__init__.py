"""The transport route: a chain on y and z, where x cannot be integrated out."""
