"""What a record says to a mechanism. Row i of every answer depends on row i alone."""
