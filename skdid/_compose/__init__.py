"""Finding skdid's model inside a pipeline or a search, and setting its parameters there."""
