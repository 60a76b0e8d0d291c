"""Cone programs and their solvers. They only search: `_certificates` checks what they find."""
