"""A volume in pieces, which may lie on several ranks or on disk, as an array that a method can work on."""
