"""Methods that propose a minimiser. Only a certificate decides whether it is used."""
